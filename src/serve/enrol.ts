import type { Component } from './components';

/** Keeps each Patroni group informed of this host's task queue, which changes with `host` and `temporal`. */
export const enrolMembers: Component = async ({ worker }) => {
  for (const { name, patroni } of Object.values(worker.config.clusters))
    if (patroni) await worker.owner(name).call('enrolMember', { queue: worker.queue });
  return () => Promise.resolve();
};
