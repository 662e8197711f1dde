import { setMaxListeners } from 'node:events';
import { hostLabel } from '../config/fleet';
import { readSecret } from '../config/secrets';
import { explain } from '../errors';
import { Board } from '../page/board';
import { startPageServer } from '../page/server';
import { UNWATCHED } from '../system/job';
import type { Duty } from './duty';
import { recentRuns } from './page-runs';

export const servePage: Duty = async (service) => {
  const { host } = service;
  const { page, file, clusters } = host.config;
  if (!page) return () => Promise.resolve();
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  const job = { ...UNWATCHED, signal: stopping.signal };
  const board = new Board({
    host: hostLabel(host.config),
    config: file === '/etc/pgtide/pgtide.yaml' ? null : file,
    clusters: Object.keys(clusters),
    status: (cluster) => host.owner(cluster).call('status', null, job),
    changes: (cluster, since) => host.owner(cluster).call('listChanges', { since }, job),
    runs: () => recentRuns(service),
  });
  const token = page.token === undefined ? undefined : readSecret(page.token);
  const server = await startPageServer({ ...page, token }, board, (error) =>
    host.log('error', `The status page failed: ${explain(error)}`),
  );
  host.log('info', 'The status page is up', { url: server.url });
  return () => {
    stopping.abort();
    return server.close();
  };
};
