import { fingerprintOfKey } from '../owner/signed-request';
import type { Component } from './components';

/** Keeps each Patroni group informed of this host's task queue and signing key. */
export const enrolMembers: Component = async ({ worker }) => {
  for (const { name, patroni } of Object.values(worker.config.clusters))
    if (patroni)
      await worker.owner(name).call('enrolMember', { queue: worker.queue, key: await fingerprintOfKey(worker.config) });
  return () => Promise.resolve();
};
