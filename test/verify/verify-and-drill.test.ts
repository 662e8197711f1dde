import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, renameSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { openStore } from '../../src/cluster/open-store';
import { queueOf } from '../../src/config/host';
import { loadConfig } from '../../src/config/load';
import { Owner } from '../../src/owner/owner';
import { parseLsn, segmentName, segmentOf } from '../../src/postgres/lsn';
import { readBackup } from '../../src/repository/backups';
import { damagedBackups, lastVerify, listDrills } from '../../src/repository/records/reports';
import { processStamp } from '../../src/system/lock';
import { workflowId } from '../../src/workflows/ids';
import { type MailServer, startMail } from '../support/mail';
import { runCli, type Site, startSite, succeeds } from '../support/pgtide';
import { failing, filesIn, largestPart, segmentFile, whileFlipped, writeSegment } from '../support/stored-objects';

let site: Site, mail: MailServer, system: string, scratch: string, full, incremental, early, late;

const cluster = () => loadConfig(site.config).clusters.main;
const store = () => openStore(cluster());
const leftovers = () => [...readdirSync(scratch), ...filesIn(system).filter((name) => name.startsWith('leases/'))];

beforeAll(async () => {
  [site, mail] = await Promise.all([startSite({ settings: { max_prepared_transactions: 2 } }), startMail()]);
  scratch = join(site.server.root, 'drills');
  const checks = [
    'select count(*) > 0 from ledger',
    'select not exists (select from ledger where id < 0)',
    'table pending union select 1',
    'select pg_sleep(coalesce(sum(id), 0)) from pending',
  ];
  site.configure({ email: mail.config }, { drill: { folder: scratch, checks } });
  // So that the last segment stays the last, however slow the machine is.
  await site.server.query('alter system set archive_timeout = 0');
  await site.server.query('select pg_reload_conf()');
  await site.serve();
  await site.server.query(`create table pending (id int);
    create table words (id int); insert into words select generate_series(1, 100);
    create function shifted(int) returns int immutable language plpgsql as 'begin return $1; end';
    create index on words (shifted(id))`);
  await site.write();
  await site.server.query(`begin; lock pending; prepare transaction 'it''s open'`);
  full = await site.json('backup');
  early = await writeSegment(site);
  await writeSegment(site);
  incremental = await site.json('backup');
  late = await writeSegment(site);
  system = await site.stored();
});

afterAll(() => Promise.all([site?.destroy(), mail?.stop()]));

describe('verify', () => {
  test('passes a sound repository that is read-only, with no configuration', async () => {
    const before = filesIn(system);
    execFileSync('chmod', ['-R', 'a-w', system]);
    const args = ['--json', 'verify', '--repository', site.repository, '--state', join(site.server.root, 'elsewhere')];
    const { stdout } = await succeeds(runCli(args)).finally(() => execFileSync('chmod', ['-R', 'u+w', system]));
    const walFiles = before.filter((name) => name.startsWith('wal/')).length;
    expect(JSON.parse(stdout)).toMatchObject({
      ok: true,
      repositories: [{ backups: 2, walFiles }],
      notes: [expect.stringContaining('not recorded')],
    });
  });

  test('names flipped bits, what they cost and what is left, until they are mended', async () => {
    const files = [largestPart(system, incremental.id), segmentFile(system, early.segment)];
    const report = await whileFlipped(files, () => failing(site, 'verify'));
    expect(report.findings).toEqual([
      expect.stringMatching(`Backup ${incremental.id} cannot be restored.*part-`),
      expect.stringMatching(`${early.segment}.* is damaged`),
      expect.stringMatching(`lacks 1 WAL segment from ${early.segment} on. No moment between`),
    ]);
    expect(report.notes[0]).toMatch(/^These moments can still be recovered: [^,]+$/);
    expect((await mail.waitForMail('Verify found 3 problems')).body).toContain(early.segment);
    expect(await damagedBackups(await store())).toEqual(new Set([incremental.id]));
    const { kept } = (await site.json('expire', '--dry-run')).repository.systems[0];
    expect(kept.map(({ flaw }) => flaw)).toEqual([null, expect.stringContaining('found it damaged')]);

    await site.ok('verify');
    expect(await damagedBackups(await store())).toEqual(new Set());
    expect(await lastVerify(await store())).toMatchObject({ ok: true });
  });

  test('marks a backup whose own WAL is damaged, so that retention does not count on it', async () => {
    const { startLsn } = await readBackup(await store(), incremental.id);
    const first = segmentName(1, segmentOf(parseLsn(startLsn), 2 ** 20), 2 ** 20);
    const { findings } = await whileFlipped([segmentFile(system, first)], () => failing(site, 'verify'));
    expect(findings).toContainEqual(expect.stringMatching(`Backup ${incremental.id} cannot be restored. WAL`));
    expect(await damagedBackups(await store())).toEqual(new Set([incremental.id]));
  });

  test('finds a gap, and a lost last segment', async () => {
    const files = [early, late].map(({ segment }) => segmentFile(system, segment));
    files.forEach((file, index) => renameSync(file, join(site.server.root, `aside-${index}`)));
    const { findings } = await failing(site, 'verify').finally(() =>
      files.forEach((file, index) => renameSync(join(site.server.root, `aside-${index}`), file)),
    );
    expect(findings).toEqual([
      expect.stringContaining(`lacks 1 WAL segment from ${early.segment}`),
      `WAL segment ${late.segment} was archived, and is gone.`,
    ]);
  });
});

describe('drill', () => {
  test('recovers a random moment, checks it, reports and leaves nothing', async () => {
    const report = await site.json('drill');
    expect(report).toMatchObject({
      ok: true,
      findings: [],
      notes: expect.arrayContaining(['4 of 4 SQL checks passed.']),
    });
    expect(report.notes.join()).toMatch(/amcheck read \d+ indexes and \d+ tables in 2 databases/);
    expect(Date.parse(report.target)).toBeGreaterThanOrEqual(Date.parse(full.stoppedAt));
    expect(report.recoveryMs).toBeGreaterThan(0);
    expect(await listDrills(await store())).toEqual([report]);
    await mail.waitForMail('Restore drill passed');
    expect(leftovers()).toEqual([]);
    expect(filesIn(system).filter((name) => name.includes('00000002.history'))).toEqual([]);
  });

  test('catches a damaged backup, and marks it', async () => {
    const report = await whileFlipped([largestPart(system, full.id)], () =>
      failing(site, 'drill', '--time', early.time),
    );
    expect(report).toMatchObject({ recoveryMs: null, findings: [expect.stringMatching(`${full.id}.* is damaged`)] });
    expect((await mail.waitForMail('Restore drill failed')).body).toContain(full.id);
    expect(await damagedBackups(await store())).toEqual(new Set([full.id, incremental.id]));
    expect(leftovers()).toEqual([]);
    await site.ok('verify');
  });

  test('catches a failing SQL check and a corrupt index', async () => {
    await site.server.query(`insert into ledger values (-1);
      create or replace function shifted(int) returns int immutable language plpgsql as 'begin return -$1; end'`);
    expect((await failing(site, 'drill', '--latest')).findings).toEqual([
      'SQL check 2, in database postgres, failed: it gave false.',
      expect.stringMatching(
        /^amcheck, in database postgres, index public.words_shifted_idx: .*lacks matching index tuple/,
      ),
    ]);
    expect(leftovers()).toEqual([]);
  });

  test('does not record a moment out of reach as a failed drill', async () => {
    const before = await listDrills(await store());
    expect((await failing(site, 'drill', '--time', '2001-01-01 00:00Z')).error.code).toBe('unreachable-target');
    expect(await listDrills(await store())).toEqual(before);
  });

  test('that is cancelled in a slow check leaves nothing', async () => {
    await site.server.query(`rollback prepared 'it''s open'`);
    await site.server.query('insert into pending values (600)');
    const drill = site.start(['drill', '--latest']);
    await drill.waitForOutput(/Run the SQL checks/);
    const { client, close } = await site.temporal();
    const id = workflowId('drill', 'main', queueOf(loadConfig(site.config)));
    await client.workflow.getHandle(id).cancel().finally(close);
    expect(await drill.ended).toMatchObject({ code: 1, stderr: expect.stringContaining('cancelled') });
    expect(leftovers()).toEqual([]);
  });

  test("a killed run's copy is isolated, and is swept once it is abandoned or its job runs again", async () => {
    const owner = new Owner(cluster());
    const id = '0000000a-00000001';
    const folder = join(scratch, `pgtide-scratch-main-${id}`);
    try {
      await owner.call('recoverDrill', { id, target: { kind: 'immediate' } });
      await owner.close();
      const [pid, , , , socket, address] = readFileSync(join(folder, 'data/postmaster.pid'), 'utf8').split('\n');
      expect(address).toBe('');
      expect(await owner.call('sweepScratch', { id: '0000000b-00000001' })).toBe(0);
      expect(processStamp(Number(pid))).not.toBeNull();

      utimesSync(join(folder, 'used'), 0, 0);
      expect(await owner.call('sweepScratch', {})).toBe(1);
      expect([processStamp(Number(pid)), existsSync(socket), leftovers()]).toEqual([null, false, []]);

      await expect(owner.call('recoverDrill', { id, target: { kind: 'name', name: 'none' } })).rejects.toThrow();
      expect(await owner.call('sweepScratch', { id: '0000000a-00000002' })).toBe(1);
      await expect(owner.call('recoverDrill', { id: '../x', target: { kind: 'latest' } })).rejects.toMatchObject({
        code: 'usage',
      });
    } finally {
      await owner.call('removeScratch', { id });
      await owner.close();
    }
  });
});
