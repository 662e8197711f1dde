import { existsSync } from 'node:fs';
import { mkdir, open, readFile, rename, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Context } from '../../cluster/context';
import { PgtideError } from '../../errors';
import { lineageTo } from '../../history/inventory';
import { loadArchive } from '../../history/load';
import { LABEL_FILE, parseLabel } from '../../postgres/backup-label';
import { findControl } from '../../postgres/control';
import { tablespaceFolder } from '../../postgres/data-files';
import { formatLsn, historyName, type Lsn, parseLsn, segmentOf, segmentStart } from '../../postgres/lsn';
import { findPostmaster } from '../../postgres/server';
import { eachSegment } from '../../postgres/wal/in-order';
import { damaged } from '../../repository/damaged';
import { pollUntil } from '../../system/async';
import { unlessAbsent } from '../../system/files';
import { walFolderOf } from '../files/unarchived-wal';
import { type Journal, openStoreOf, recoveryFolder } from '../journal';
import { replayedNames } from '../plan/build';
import { FEED_FOLDER } from '../settings/recovery-settings';
import { type Blanked, blankTask } from './blank-task';

/** No WAL page is larger. */
const LARGEST_PAGE = 2 ** 16;

/** In place of the records that would make them, which are blanked. */
async function makeNewTablespaces({ pgdata, plan, tablespaces }: Journal): Promise<void> {
  for (const { oid } of plan.newTablespaces) {
    const version = tablespaceFolder(plan.system.major, (await findControl(pgdata))!.catalogVersion);
    await mkdir(join(tablespaces[oid]!, version), { recursive: true, mode: 0o700 });
    const link = join(pgdata, 'pg_tblspc', String(oid));
    if (!existsSync(link)) await symlink(tablespaces[oid]!, link);
  }
}

/**
 * Hands a partial copy its WAL, with the records of the files that it lacks blanked. The server runs as a standby, so it
 * stands still wherever the WAL ends for now, and that can be after any record. It must not be restarted meanwhile.
 */
export class WalFeed {
  /** The segment that is being handed over, and the one after it, which may still change its last record. */
  private held: Blanked[] = [];
  private fedUntil: Lsn;
  private readonly first: number;

  private constructor(
    private readonly journal: Journal,
    private readonly job: Context['job'],
    private readonly names: string[],
    /** The server reads the backup's checkpoint first, and takes no earlier segment until it has. */
    private readonly checkpoint: Lsn,
    private readonly segments: AsyncGenerator<Blanked, void, void>,
  ) {
    const { segmentSize } = journal.plan.system;
    this.first = segmentOf(parseLsn(journal.plan.backup.startLsn), segmentSize);
    this.fedUntil = segmentStart(this.first, segmentSize);
  }

  /** Call it before the server starts. */
  static async open(context: Context, journal: Journal): Promise<WalFeed> {
    const { plan, pgdata, request } = journal;
    const store = await openStoreOf(context.cluster, journal);
    const { reader } = await loadArchive(context, store, { walFolders: [], withMirror: true });
    await mkdir(join(pgdata, FEED_FOLDER), { recursive: true, mode: 0o700 });
    await makeNewTablespaces(journal);
    const history = historyName(plan.timeline);
    const staged = (name: string): string => recoveryFolder(journal, 'wal', name);
    const ancestors = lineageTo(reader.inventory, plan.timeline).slice(0, -1);
    const lines = ancestors.map(({ timeline, end }) => `${timeline}\t${formatLsn(end ?? 0n)}\tno reason\n`);
    const text = existsSync(staged(history)) ? await readFile(staged(history)) : lines.join('');
    if (text.length > 0) await writeFile(join(walFolderOf(journal), history), text);

    const names = replayedNames(plan);
    const first = segmentOf(parseLsn(plan.backup.startLsn), plan.system.segmentSize);
    const load = (segment: number): Promise<Buffer> => {
      const name = names[segment - first]!;
      return existsSync(staged(name)) ? readFile(staged(name)) : reader.bytes(name);
    };
    const contents = request.copy?.scratch ?? {};
    const segments = eachSegment(
      { format: plan.system, first, last: first + names.length - 1, load },
      (input, transfer) => context.pool.run(blankTask, { ...input, contents }, transfer),
    );
    const label = parseLabel((await unlessAbsent(readFile(join(pgdata, LABEL_FILE), 'latin1'))) ?? '');
    return new WalFeed(journal, context.job, names, label?.checkpoint ?? 0n, segments);
  }

  /** Returns once the server has taken all WAL before `end`, where a record ends. It may still be replaying that. */
  async feedUntil(end: Lsn): Promise<void> {
    const size = this.journal.plan.system.segmentSize;
    while (this.fedUntil < end) {
      const segment = segmentOf(this.fedUntil, size);
      const start = segmentStart(segment, size);
      const until = end < start + BigInt(size) ? end : start + BigInt(size);
      const { bytes, validUntil } = await this.current();
      const name = this.names[segment - this.first]!;
      if (validUntil < until)
        throw damaged(`WAL file ${name}`, `it holds no valid WAL from ${formatLsn(validUntil)} on`);
      await this.handOver(name, bytes, Number(this.fedUntil - start), Number(until - start));
      if (until > this.checkpoint) await this.awaitTaken(name);
      this.fedUntil = until;
      if (until - start === BigInt(size)) this.held.shift();
      const doneBytes = (segment - this.first) * size;
      this.job.progress({ doing: 'Replaying WAL', doneBytes, totalBytes: this.names.length * size });
    }
  }

  async close(): Promise<void> {
    await this.segments.return();
  }

  private async current(): Promise<Blanked> {
    while (this.held.length < 2) {
      const { value: next } = await this.segments.next();
      if (!next) break;
      const before = this.held.at(-1)?.bytes;
      for (const { offset, bytes } of next.earlier) before?.set(bytes, before.length + offset);
      this.held.push(next);
    }
    if (!this.held[0]) throw new PgtideError('failed', `The plan holds no WAL from ${formatLsn(this.fedUntil)} on.`);
    return this.held[0];
  }

  /** Each file replaces the last of its name. The server reads again only its first page, and on from where it stood. */
  private async handOver(name: string, bytes: Uint8Array, from: number, until: number): Promise<void> {
    const { pgdata, plan } = this.journal;
    const path = join(pgdata, FEED_FOLDER, name);
    const handle = await open(`${path}.tmp`, 'w', 0o600);
    try {
      await handle.truncate(plan.system.segmentSize);
      const resumed = from - (from % LARGEST_PAGE);
      for (const [start, end] of [
        [0, Math.min(resumed, LARGEST_PAGE)],
        [resumed, Math.min(until, bytes.length)],
      ] as const) {
        for (let at = start; at < end;) at += (await handle.write(bytes, at, end - at, at)).bytesWritten;
      }
    } finally {
      await handle.close();
    }
    await rename(`${path}.tmp`, path);
  }

  private awaitTaken(name: string): Promise<void> {
    return whileRunning(this.journal, this.job, () => !existsSync(join(this.journal.pgdata, FEED_FOLDER, name)));
  }
}

/** Waits for something that the copy's server is to do, and fails if that server has stopped. */
export async function whileRunning(
  { pgdata }: Journal,
  { signal }: Context['job'],
  isDone: () => boolean | Promise<boolean>,
): Promise<void> {
  const probe = async (): Promise<boolean> => {
    if (await isDone()) return true;
    if (await findPostmaster(pgdata)) return false;
    throw new PgtideError('failed', 'PostgreSQL stopped before it reached the target.');
  };
  await pollUntil(probe, { signal });
}
