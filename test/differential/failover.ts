import { copyFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { versionOf } from '../../src/postgres/versions';
import type { Site } from '../support/pgtide';
import { freePort, waitFor } from '../support/postgres';
import { copyCluster, replaceCluster } from './files';
import { lsnOf } from './history';
import { appendSettings, launch, requestRecovery } from './launch';
import type { Primary } from './primary';

interface Script {
  /** Work that reaches the standby, and work that only the old primary sees. */
  replicated: () => Promise<void>;
  abandoned: () => Promise<void>;
  mode: 'fast' | 'immediate';
}

/** Streams to a new standby, and leaves that at the primary's paths and port, stopped and ready to be promoted. */
export async function replaceByStandby(site: Site, primary: Primary, script: Script): Promise<void> {
  const { server, history, clock } = primary;
  const folder = join(server.root, 'standby');
  await primary.stop('fast');
  const pgdata = await copyCluster(server.pgdata, folder);
  const standby = site.attach(pgdata, await freePort());
  await primary.start();
  appendSettings(join(pgdata, 'postgresql.conf'), { port: standby.port });
  requestRecovery(standby, 'standby', { primary_conninfo: `host=127.0.0.1 port=${server.port} user=postgres` });
  if (!(await launch(standby, 'true', clock.environment()))) throw new Error(`No standby:\n${standby.log()}`);

  await script.replicated();
  // A standby archives nothing that it was sent, so a backlog would leave a hole in both archives.
  await site.archive();
  await primary.tick();
  const fork = (await primary.sample('flush')).lsn;
  const replayed = () => standby.value(`select ${versionOf(server.major).sql.replayLsn}::text`).then(lsnOf);
  await waitFor('the standby to catch up', async () => (await replayed()) >= fork);
  await standby.stop();

  const kept = history.points.length;
  await script.abandoned();
  await primary.stop(script.mode);
  history.abandonFrom(kept);

  copyFileSync(join(server.pgdata, 'postgresql.conf'), join(pgdata, 'postgresql.conf'));
  rmSync(join(pgdata, 'recovery.conf'), { force: true });
  replaceCluster(server.pgdata, pgdata);
  rmSync(folder, { recursive: true });
}
