import { setMaxListeners } from 'node:events';
import { hostLabel } from '../config/host';
import { readSecret } from '../config/secrets';
import { explain } from '../errors';
import { type Status, withServeHealth } from '../monitor/serve-health';
import { PageCache } from '../page/page-cache';
import { startPageServer } from '../page/server';
import { type JobControl, UNWATCHED } from '../system/job-control';
import { probeTemporal } from '../temporal/connect';
import { viewJobs } from '../temporal/list-jobs';
import type { Component, ServeContext } from './components';
import { recentRuns } from './page-runs';
import { unsentOf } from './unsent-messages';

async function statusOf(context: ServeContext, name: string, job: JobControl): Promise<Status> {
  const { worker, client, endpoint } = context;
  const owner = worker.owner(name);
  const [status, refusal] = await Promise.all([owner.call('status', null, job), probeTemporal(endpoint, 3000)]);
  const view = {
    serving: true,
    checkedAt: worker.monitor(name).countsAsCheckedAt,
    temporal: refusal && explain(refusal),
    unsent: await unsentOf(worker.config, name),
    ...(refusal ? { jobs: [] } : await viewJobs(client, endpoint, worker.queue, name)),
  };
  return withServeHealth(status, view, owner.cluster.monitor);
}

export const servePage: Component = async (context) => {
  const { worker } = context;
  const { page, file, clusters } = worker.config;
  if (!page) return () => Promise.resolve();
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  const job = { ...UNWATCHED, signal: stopping.signal };
  const cache = new PageCache({
    host: hostLabel(worker.config),
    config: file === '/etc/pgtide/pgtide.yaml' ? null : file,
    clusters: Object.keys(clusters),
    remote: Object.keys(clusters).filter((name) => clusters[name]?.remote),
    status: (cluster) => statusOf(context, cluster, job),
    changes: (cluster, since) => worker.owner(cluster).call('listChanges', { since }, job),
    runs: () => recentRuns(context),
  });
  const token = page.token === undefined ? undefined : readSecret(page.token);
  const server = await startPageServer({ ...page, token }, cache, (error) =>
    worker.log('error', `The status page failed: ${explain(error)}`),
  );
  worker.log('info', 'The status page is up', { url: server.url });
  return () => {
    stopping.abort();
    return server.close();
  };
};
