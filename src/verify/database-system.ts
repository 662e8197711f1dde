import type { Context } from '../cluster/context';
import { messageOf } from '../errors';
import { proveBackup } from '../history/prove-backup';
import type { Coverage } from '../history/spans-and-gaps';
import { type BackupRecord, backupRecordKey, listBackups, readBackup } from '../repository/backups';
import { damageIn } from '../repository/damaged';
import { verifyBackup } from '../repository/read-backup/read';
import { acknowledgedGaps } from '../repository/records/acknowledged-gaps';
import { listPins } from '../repository/records/pins';
import { clearDamage, markDamaged } from '../repository/records/reports';
import { listVerdicts, saveVerdict, verdictKey } from '../repository/records/verdicts';
import { SYSTEM_RECORD } from '../repository/repository';
import { isCold } from '../repository/storage/errors';
import type { Store } from '../repository/store';
import { listWal } from '../repository/wal';
import { readHistories } from '../retention/inventory';
import { summarisedSegment } from '../retention/plan-wal';
import { ownWalCheck } from '../retention/timelines';
import { withdrawnKey } from '../retention/withdrawal';
import { mapLimited } from '../system/async';
import type { JobControl } from '../system/job-control';
import { formatMoment } from '../text/moment';
import { describeGap, excuseGaps } from './gaps';
import { COPY_TAKES_MS, coverageWithout, readAllWal } from './wal';

export interface SystemReport {
  findings: string[];
  notes: string[];
  backups: number;
  walFiles: number;
  bytes: number;
}

/** Reads the small objects beside backups and WAL. Summaries are derived data, so a damaged one is only noted. */
async function readRecords({ job }: Context, store: Store, outcome: SystemReport): Promise<void> {
  const folders = (await store.folders('')).filter((folder) => folder !== 'wal' && folder !== 'backups');
  const objects = await mapLimited([SYSTEM_RECORD, ...folders.map((name) => `${name}/`)], 4, (key) => store.list(key));
  if (objects[0]?.length === 0)
    outcome.findings.push(`${store.path(SYSTEM_RECORD)} is missing. "pgtide init" writes it anew.`);
  job.progress({ doing: 'Verifying records' });
  await mapLimited(objects.flat(), 16, async ({ key, size }) => {
    job.signal.throwIfAborted();
    outcome.bytes += size;
    try {
      await (key.endsWith('.json') ? store.getRecord(key, () => null) : store.get(key));
    } catch (error) {
      if (key.startsWith('summaries/')) outcome.notes.push(`${damageIn(error)} Its segment is read in its place.`);
      else outcome.findings.push(damageIn(error));
    }
  });
}

/** The backups whose own WAL is missing, or among the `broken` segments. */
async function lackingOwnWal(store: Store, backups: BackupRecord[], broken: Set<string>): Promise<BackupRecord[]> {
  const listed = await listWal(store);
  const wal = listed.filter(({ kind, name }) => kind !== 'segment' || !broken.has(name));
  const hasOwnWal = ownWalCheck({ system: store.system, backups, wal, histories: await readHistories(store, wal) });
  return backups.filter((backup) => !hasOwnWal(backup));
}

/** Gives the backup's flaw, if it has one, and replaces the stored verdict. Lost WAL is reported by the other checks. */
async function proveAgain(store: Store, backup: BackupRecord, job: JobControl): Promise<string[]> {
  try {
    const verdict = await proveBackup(store, backup, job);
    await saveVerdict(store, verdict).catch(() => undefined);
    return verdict.flaw ? [verdict.flaw.text] : [];
  } catch (error) {
    return damageIn(error).startsWith(`Backup ${backup.id}`) ? [damageIn(error)] : [];
  }
}

/** Backups that were published or pinned, and that something other than expiry has removed. `source` may pin one that is yet to be copied. */
async function findRemoved(store: Store, source?: Store): Promise<string[]> {
  const pins = await listPins(store);
  const findings: string[] = [];
  for (const id of new Set([...(await listVerdicts(store)), ...(source ? [] : pins)])) {
    const isThere = async (key: string): Promise<boolean> => (await store.list(key)).length > 0;
    // Expiry removes the verdict before the record, so the verdict is looked for again afterwards.
    if ((await isThere(backupRecordKey(id))) || (await isThere(withdrawnKey(id)))) continue;
    if (!pins.includes(id) && !(await isThere(verdictKey(id)))) continue;
    await markDamaged(store, id).catch(() => undefined);
    const forget = `${pins.includes(id) ? `"pgtide unpin ${id}" and then ` : ''}"pgtide expire"`;
    findings.push(
      `Backup ${id} was complete, and has gone, though expiry did not remove it. If it cannot be put back, ${forget} will forget it.`,
    );
  }
  return findings;
}

/** Gives the ids of the damaged ones. Each is marked at once, so that a cancelled run loses nothing that it found. */
async function readBackups(
  { pool, job }: Context,
  store: Store,
  backups: BackupRecord[],
  broken: Set<string>,
  outcome: SystemReport,
): Promise<Set<string>> {
  // Retention sees that a segment is missing, but learns that one is damaged only from a record of the damage.
  const stranded = broken.size > 0 ? await lackingOwnWal(store, backups, broken) : [];
  const damaged = new Set<string>();
  const checkedUntil = Date.parse(backups.at(-1)?.stoppedAt ?? '');
  for (const backup of backups.toReversed()) {
    const { id } = backup;
    const findings = await verifyBackup(store, backup, pool, job).catch((error: unknown) => {
      if (!isCold(error)) throw error;
      outcome.notes.push(`Backup ${id} was not verified. ${messageOf(error)}`);
    });
    if (!findings) continue;
    // Expiry removes the record first.
    if (findings.length > 0 && !(await readBackup(store, id).catch(damageIn))) continue;
    outcome.backups++;
    outcome.bytes += backup.storedBytes;
    const reasons = findings.length > 0 ? findings : await proveAgain(store, backup, job);
    if (reasons.length > 0) {
      damaged.add(id);
      outcome.findings.push(`Backup ${id} cannot be restored. ${reasons.join(' ')}`);
    }
    const isSound = findings.length === 0 && !stranded.includes(backup);
    await (isSound ? clearDamage(store, id) : markDamaged(store, id, checkedUntil)).catch(() =>
      outcome.notes.push(`What was found of backup ${id} could not be recorded, so later jobs do not know of it.`),
    );
  }
  return damaged;
}

/** Finds backups without their own WAL, and lost segments at the archive's end, which leave no gap but their summaries. */
async function findMissing(store: Store, broken: Set<string>): Promise<{ backups: string[]; segments: string[] }> {
  const { complete: backups } = await listBackups(store);
  const summaries = await store.list('summaries/');
  const last = (await listWal(store)).findLast(({ kind }) => kind === 'segment')?.name ?? '';
  return {
    backups: (await lackingOwnWal(store, backups, broken)).map(({ id }) => id),
    segments: [...new Set(summaries.map(({ key }) => summarisedSegment(key)))].filter(
      (name) => name > last && name.startsWith(last.slice(0, 8)),
    ),
  };
}

/** The copy stores several segments at once, so a mirror that is being written to has gaps that are about to close. */
async function isUnderWay(store: Store, source: Store | undefined, name: string): Promise<boolean> {
  if (!source || (await listWal(source, name).catch(() => [])).length === 0) return false;
  return (await listWal(store)).some((object) => object.name > name && object.modifiedAt > Date.now() - COPY_TAKES_MS);
}

async function checkContinuity(context: Context, store: Store, broken: Set<string>, source?: Store): Promise<string[]> {
  const { backups, segments } = await findMissing(store, broken);
  const coverage = await coverageWithout(context, store, { segments: broken, backups: new Set() });
  const gaps = await mapLimited(coverage?.gaps ?? [], 1, async (gap) =>
    !broken.has(gap.firstMissing) && (await isUnderWay(store, source, gap.firstMissing)) ? [] : [describeGap(gap)],
  );
  return [
    ...backups.map((id) => `Backup ${id} cannot be restored. WAL that it needs to become consistent is lost.`),
    ...gaps.flat(),
    ...segments.sort().map((name) => `WAL segment ${name} was archived, and is gone.`),
  ];
}

function describeSpans(coverage: Coverage | null): string {
  if (!coverage) return 'It is not known which moments can still be recovered.';
  const spans = coverage.spans.map(
    ({ timeline, from, to }) => `${formatMoment(from)} to ${formatMoment(to)} (timeline ${timeline})`,
  );
  return spans.length > 0
    ? `These moments can still be recovered: ${spans.join(', ')}.`
    : 'No moment can be recovered.';
}

/** Reads all that one repository holds of one database system. `store` has no fallback; a mirror has a `source`. */
export async function verifySystem(context: Context, store: Store, source?: Store): Promise<SystemReport> {
  const outcome: SystemReport = { findings: [], notes: [], backups: 0, walFiles: 0, bytes: 0 };
  const listing = await listBackups(store);
  outcome.findings.push(...listing.damaged.map(({ id, problem }) => `Backup ${id} cannot be restored. ${problem}`));
  const { findings, files, bytes, broken } = await readAllWal(context, store);
  const backups = await readBackups(context, store, listing.complete, broken, outcome);
  outcome.findings = outcome.findings.concat(findings);
  outcome.walFiles = files;
  outcome.bytes += bytes;
  outcome.findings.push(...(await findRemoved(store, source)));
  await readRecords(context, store, outcome);

  // A listing that is made during expiry or archiving may show a gap that the next does not.
  const first = await checkContinuity(context, store, broken, source);
  const again = first.length > 0 ? await checkContinuity(context, store, broken, source) : [];
  const lasting = { findings: first.filter((finding) => again.includes(finding)), notes: [] as string[] };
  const judged = excuseGaps(lasting, await acknowledgedGaps(store, ...(source ? [source] : [])));
  outcome.findings.push(...judged.findings);
  outcome.notes.push(...judged.notes);
  if (outcome.findings.length > 0)
    outcome.notes.unshift(describeSpans(await coverageWithout(context, store, { segments: broken, backups })));
  return outcome;
}
