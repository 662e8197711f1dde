import type { Context } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import { explain, isPgtideError } from '../errors';
import { openMirror } from '../mirror/copy';
import { listBackups } from '../repository/backups';
import { damageIn } from '../repository/damaged';
import { abridged, recordVerify, type VerifyReport } from '../repository/records/reports';
import { openRepository, Repository, sameKey } from '../repository/repository';
import { verifySystem } from './database-system';

const IN_MIRROR = 'In the second repository: ';

/** `source` is the repository that this one mirrors. A sentence names its system if there are several. */
async function verifyRepository(
  context: Context,
  { storage, key }: Repository,
  { only, source }: { only?: string; source?: Repository },
  report: VerifyReport,
): Promise<void> {
  const alone = new Repository(storage, key);
  const systems = await alone.systems();
  const totals = { place: storage.place, backups: 0, walFiles: 0, bytes: 0 };
  for (const system of systems.filter(({ systemId }) => systemId === (only ?? systemId)).reverse()) {
    const outcome = await verifySystem(context, alone.store(system), source?.store(system));
    const prefix = (source ? IN_MIRROR : '') + (systems.length > 1 ? `System ${system.systemId}: ` : '');
    for (const kind of ['findings', 'notes'] as const)
      report[kind].push(...abridged(outcome[kind]).map((sentence) => prefix + sentence));
    for (const count of ['backups', 'walFiles', 'bytes'] as const) totals[count] += outcome[count];
  }
  report.repositories.push(totals);
}

/** Reads every stored byte of each repository, by itself. It needs no right to write, but then records nothing. */
export async function verifyRepositories(context: Context, { system }: { system?: string }): Promise<VerifyReport> {
  const { cluster, job } = context;
  const began = new Date();
  const report: VerifyReport = {
    at: began.toJSON(),
    ok: false,
    findings: [],
    notes: [],
    durationMs: 0,
    repositories: [],
  };
  const first = await openRepository(cluster);
  const store = await openStore(cluster, system);
  await verifyRepository(context, first, { only: system }, report).catch((error: unknown) =>
    report.findings.push(damageIn(error)),
  );
  if (report.findings.length === 0 && report.repositories[0]?.backups === 0)
    report.findings.push(
      (await listBackups(store)).complete.length > 0
        ? 'Every backup is in a cold storage class, so none could be verified.'
        : 'The repository holds no complete backup, so nothing can be recovered.',
    );
  if (cluster.mirror) {
    try {
      const mirror = await openMirror(cluster);
      sameKey(mirror.storage, first.key, mirror.key);
      await verifyRepository(context, mirror, { only: system, source: first }, report);
    } catch (error) {
      job.signal.throwIfAborted();
      report.findings.push(
        `${isPgtideError(error, 'damaged') ? IN_MIRROR : 'The second repository could not be read. '}${explain(error)}`,
      );
    }
  }
  Object.assign(report, { ok: report.findings.length === 0, durationMs: Date.now() - began.getTime() });
  await recordVerify(store, report).catch(() =>
    report.notes.push('The repository cannot be written to, so this run is not recorded.'),
  );
  return report;
}
