// One serve with twenty small remote clusters of every version.
import { SUPPORTED_MAJORS } from '../src/postgres/versions';
import { formatBytes } from '../src/text/format';
import { remoteInit, startServer, streamed } from '../test/remote/site';
import { NO_SCHEDULES, Site } from '../test/support/pgtide';
import type { TestServer } from '../test/support/postgres';
import { timed } from './stage';
import { idleLoad, memoryNow } from './usage';

const CLUSTERS = 20;

export async function manyClusters(): Promise<void> {
  const servers: TestServer[] = [];
  let site: Site | undefined;
  try {
    for (let number = 0; number < CLUSTERS; number++) {
      const server = await startServer({ major: SUPPORTED_MAJORS[number % SUPPORTED_MAJORS.length] });
      servers.push(server);
      site ??= new Site(server);
      await site.ok(...remoteInit(site, server.url, '--cluster', `c${number}`));
      site.configure({ page: 'off', clusters: { [`c${number}`]: NO_SCHEDULES } }, null);
    }
    const host = { serving: await site!.serve() };
    let backups: { startedAt: string; stoppedAt: string }[] = [];
    const seconds = await timed(async () => {
      backups = await Promise.all(servers.map((_, number) => site!.json('backup', '--cluster', `c${number}`)));
    });
    const atOnce = backups.map(
      ({ startedAt: at }) => backups.filter((one) => one.startedAt <= at && at < one.stoppedAt).length,
    );
    console.log(
      `${CLUSTERS} remote clusters: backups asked for together took ${seconds.toFixed(0)} s, at most ${Math.max(...atOnce)} at once`,
    );
    for (const server of servers) await streamed(server);
    console.log(
      `  Idle afterwards: ${((await idleLoad(host)) * 100).toFixed(1)}% of a core, ${formatBytes(memoryNow(host))}`,
    );
  } finally {
    await site?.destroy();
    for (const server of servers) await server.destroy();
  }
}
