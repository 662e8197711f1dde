import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CLI, type Site, startSite } from '../support/pgtide';
import { testIfTool } from '../support/postgres';
import { durability, parseTrace, straceArguments, type Syscall } from '../support/strace';

// pgtide syncs a disk's file system in another way than one in memory.
delete process.env.PGTIDE_TEST_SCRATCH;

let site: Site;
let temporal: Awaited<ReturnType<Site['temporal']>>;

beforeAll(async () => {
  site = await startSite();
  // Held from here, so that the trace has the worker in it and not Temporal's server.
  temporal = await site.temporal();
  await site.write();
});
afterAll(async () => {
  await temporal?.close();
  await site?.destroy();
});

/** The calls of a command and all its children. A server that it starts would keep the trace open, and is stopped. */
async function trace(args: string[], stopServer = false): Promise<Syscall[]> {
  const file = join(site.server.root, 'trace');
  const command = [process.execPath, CLI, '--config', site.config, '--json', ...args];
  const child = spawn('strace', ['--seccomp-bpf', ...straceArguments(file, command)], {
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  const ended = once(child, 'exit');
  const [result] = await once(child.stdout, 'data');
  expect(String(result)).not.toContain('"error"');
  if (stopServer) await site.server.stop();
  await ended;
  return parseTrace(readFileSync(file, 'utf8'));
}

function before(calls: Syscall[], name: RegExp, path: RegExp): Syscall[] {
  const index = calls.findIndex((call) => name.test(call.name) && path.test(call.paths.at(-1) ?? ''));
  expect(index).toBeGreaterThan(0);
  return calls.slice(0, index);
}

testIfTool('strace')(
  'a backup syncs every file and folder before its record, and the record before it reports',
  async () => {
    const calls = await trace(['backup']);
    const backups = await site.stored('backups');
    const early = durability(before(calls, /^link/, /backup\.json$/), backups);
    expect(early.written.filter((path) => /part-.*\.tar\.zst$/.test(path)).length).toBeGreaterThan(1);
    expect(early.unsynced).toEqual([expect.stringMatching(/backup\.json\.\w+\.tmp$/)]);
    expect(durability(calls, site.repository)).toMatchObject({ unsynced: [], namedTooSoon: [] });
  },
);

testIfTool('strace')(
  "a recovery syncs its journal, the old data's new place and every restored file before pg_control",
  async () => {
    const { pgdata, root } = site.server;
    const calls = await trace(['restore', '--yes'], true);
    // Locks, the socket, the spool and notes of finished parts mean nothing after a power cut.
    const matters = (path: string) =>
      path.startsWith(pgdata) && !/\/pgtide\/(locks|socket|spool|recoveries\/[^/]+\/parts)/.test(path);
    const early = durability(before(calls, /^rename/, /\/data\/global\/pg_control$/), root);
    expect(early.written.filter(matters).length).toBeGreaterThan(900);
    expect(early.unsynced.filter(matters)).toEqual([expect.stringMatching(/pg_control\.\w+\.tmp$/)]);
    const atStart = durability(before(calls, /^open/, /\/recoveries\/[^/]+\/server\.log$/), root);
    expect([atStart.unsynced.filter(matters), atStart.namedTooSoon.filter(matters)]).toEqual([[], []]);
  },
);
