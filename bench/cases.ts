import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { remoteInit } from '../test/remote/site';
import { NO_SCHEDULES, Site, type Started } from '../test/support/pgtide';
import { freePort, waitFor } from '../test/support/postgres';
import { folderIn } from '../test/support/recovery';
import { RESCUE, UNDO } from './accidents';
import { DELAY_MS } from './bucket';
import { LONG_PLAN, LONG_STATUS } from './long-archive';
import { bytesIn, sh, type Stage, timed } from './stage';
import { peakMemory } from './usage';

/** One measurement of one tool: seconds and, where they matter, the bytes stored and the bytes read. */
export type Sample = [seconds: number, bytes?: number, read?: number];

export interface Case {
  title: string;
  /** Runs only when it is asked for. */
  optional?: boolean;
  prepare?: (stage: Stage) => Promise<unknown>;
  finish?: (stage: Stage) => Promise<unknown>;
  /** Where another `serve` than the stage's does the work. */
  memory?: () => number;
  /** In each round they run in turn. The first is compared with the others. */
  tools: Record<string, (stage: Stage) => Promise<Sample>>;
}

export async function backup(stage: Pick<Stage, 'site' | 'bucket'>, kind: string): Promise<Sample> {
  let id = '';
  const seconds = await timed(async () => ({ id } = await stage.site.json('backup', kind)));
  return stage.bucket ? [seconds] : [seconds, bytesIn(await stage.site.stored('backups', id))];
}

export async function peerBackup(stage: Stage, ...args: string[]): Promise<Sample> {
  const seconds = await timed(() => stage.peer('backup', ...args));
  return stage.bucket ? [seconds] : [seconds, bytesIn(stage.path('peer/backup/main/latest/'))];
}

async function baseBackup(stage: Stage): Promise<Sample> {
  const { bin, url } = stage.site.server;
  const options = ['-Ft', '--compress=client-zstd:workers=2', '--checkpoint=fast', '--wal-method=fetch'];
  const seconds = await timed(() => sh(join(bin, 'pg_basebackup'), '-d', url, '-D', stage.path('base'), ...options));
  const bytes = bytesIn(stage.path('base'));
  stage.remove('base');
  return [seconds, bytes];
}

let backupHost: { site: Site; serving: Started };

const REMOTE: Case = {
  title: 'Full backup from a backup host',
  async prepare(stage) {
    await stage.archiveTo('pgtide');
    const site = new Site(stage.site.server, folderIn(stage.site, 'backup-host'));
    await site.ok(...remoteInit(site, site.server.url));
    site.configure({ page: 'off' }, { ...NO_SCHEDULES, threads: 2 });
    backupHost = { site, serving: await site.serve() };
  },
  tools: { pgtide: () => backup(backupHost, '--full'), pg_basebackup: baseBackup },
  memory: () => peakMemory(backupHost),
  async finish({ site }) {
    backupHost.serving.child.kill();
    await backupHost.serving.ended;
    await waitFor('the slot to go', () => site.server.query(`select pg_drop_replication_slot('pgtide_main')`));
  },
};

/** Block-level incrementals came with pgBackRest 2.46. */
function blockMaps({ peerVersion }: Stage): string[] {
  return Number(/2\.(\d+)/.exec(peerVersion)?.[1]) >= 46 ? ['--repo1-block'] : [];
}

async function backUpWithBoth(stage: Stage, ...peerArgs: string[]): Promise<void> {
  await stage.archiveTo('both');
  await stage.peer('backup', '--type=full', ...peerArgs);
  await stage.site.ok('backup', '--full');
}

async function restoreFiles(stage: Stage): Promise<Sample> {
  const seconds = await timed(() => stage.site.ok('restore', '--immediate', '--no-start', '--to', stage.path('copy')));
  stage.remove('copy');
  return [seconds];
}

async function drain(stage: Stage, tool: 'pgtide' | 'peer'): Promise<Sample> {
  await stage.archiveTo('nobody');
  await stage.writeWal(36);
  await stage.site.server.query('checkpoint');
  return [
    await timed(() => stage.archiveTo(tool).then(() => waitFor('the backlog to drain', () => stage.waiting() === 0))),
  ];
}

async function recover(stage: Stage, restore: (to: string, port: number) => Promise<unknown>): Promise<Sample> {
  const [to, port] = [stage.path('copy'), await freePort()];
  let copy = stage.site.server;
  const seconds = await timed(async () => {
    await restore(to, port);
    copy = stage.site.attach(to, port);
    await waitFor('the copy to take writes', () => copy.query('create table written ()'), 600_000);
  });
  const count = 'select count(*) from churn';
  if ((await copy.value(count)) !== (await stage.site.server.value(count))) throw new Error('The copy lacks rows.');
  await copy.destroy();
  return [seconds];
}

export const CASES: Record<string, Case> = {
  full: {
    title: 'Full backup',
    tools: {
      pgtide: (stage) => stage.archiveTo('pgtide').then(() => backup(stage, '--full')),
      pgBackRest: (stage) => stage.archiveTo('peer').then(() => peerBackup(stage, '--type=full')),
      pg_basebackup: baseBackup,
    },
  },
  remote: REMOTE,
  restore: {
    title: 'Restore, files only',
    prepare: backUpWithBoth,
    tools: {
      pgtide: restoreFiles,
      async pgBackRest(stage) {
        const seconds = await timed(() => stage.peer('restore', `--pg1-path=${stage.path('copy')}`));
        stage.remove('copy');
        return [seconds];
      },
    },
  },
  incremental: {
    title: 'Incremental after 2,000 scattered updates, without checksums',
    prepare: (stage) => backUpWithBoth(stage, ...blockMaps(stage)),
    tools: {
      async pgtide(stage) {
        const { server } = stage.site;
        await server.query(
          `update orders set total = total + 1 where id = any(array(
             select 1 + (random() * (select max(id) - 1 from orders))::bigint from generate_series(1, 2000)))`,
        );
        await stage.site.archive();
        await server.query('checkpoint');
        await stage.archiveTo('pgtide');
        return backup(stage, '--incremental');
      },
      pgBackRest: (stage) => stage.archiveTo('peer').then(() => peerBackup(stage, '--type=incr', ...blockMaps(stage))),
    },
  },
  drain: {
    title: 'Drain a backlog of 36 segments',
    tools: { pgtide: (stage) => drain(stage, 'pgtide'), pgBackRest: (stage) => drain(stage, 'peer') },
  },
  recovery: {
    title: 'Recovery through 1 GB of WAL, until writable',
    async prepare(stage) {
      await backUpWithBoth(stage);
      const first = await stage.site.archive();
      await stage.writeWal(60);
      await waitFor('the WAL to be archived', () => stage.waiting() === 0, 600_000);
      await stage.site.server.query('checkpoint');
      const name = await stage.site.archive();
      const stored = readdirSync(await stage.stored('wal'), { recursive: true, encoding: 'utf8' });
      const folder = await stage.stored('summaries');
      const summaries = stored
        .filter((path) => path.length === 45 && path.slice(17, 41) >= first && path.slice(17, 41) <= name)
        .map((path) => join(folder, path.replace('.zst', '.json')));
      await stage.site.reconfigure({}, { monitor: { every: '59m' } });
      await waitFor(
        'serve to summarise the new WAL, as it does at each check',
        () => summaries.every(existsSync),
        600_000,
      );
    },
    tools: {
      pgtide: (stage) => recover(stage, (to, port) => stage.site.ok('restore', '--to', to, '--port', String(port))),
      pgBackRest: (stage) =>
        recover(stage, async (to, port) => {
          await stage.peer('restore', `--pg1-path=${to}`, '--archive-mode=off');
          await sh(
            join(stage.site.server.bin, 'pg_ctl'),
            'start',
            '-W',
            '-D',
            to,
            '-l',
            `${to}/log`,
            '-o',
            `-p ${port} -c hot_standby=off`,
          );
        }),
    },
  },
  undo: UNDO,
  year: LONG_PLAN,
  'year-status': LONG_STATUS,
  encrypted: {
    title: 'Full backup and restore of the files, encrypted',
    tools: { encrypted: (stage) => roundTrip(stage, true), plain: (stage) => roundTrip(stage, false) },
  },
  rescue: RESCUE,
};

/** The same work, with both tools storing in a bucket. */
export const BUCKET_CASES: Record<string, Case> = Object.fromEntries(
  ['full', 'restore', 'drain', 'recovery'].map((name) => {
    const { title, prepare, tools } = CASES[name]!;
    const both = { pgtide: tools.pgtide!, pgBackRest: tools.pgBackRest! };
    return [`bucket-${name}`, { title: `${title}, with a bucket behind ${DELAY_MS} ms`, prepare, tools: both }];
  }),
);

async function roundTrip(stage: Stage, encrypted: boolean): Promise<Sample> {
  const { site } = stage;
  const passphrase = encrypted ? { file: stage.path('passphrase') } : undefined;
  writeFileSync(stage.path('passphrase'), 'a passphrase for the benchmark');
  await site.reconfigure({}, { repository: stage.path(encrypted ? 'encrypted' : 'plain'), passphrase });
  await site.ok('init', '--replace-command');
  // A running service has derived the key long before.
  await site.run('backup', '--incremental');
  const seconds = await timed(() => site.ok('backup', '--full'));
  return [seconds + (await restoreFiles(stage))[0]];
}
