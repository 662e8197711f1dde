import { mkdir, rm, unlink, utimes, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { refused } from '../../errors';
import { isSegmentName } from '../../postgres/lsn';
import { isRecovering } from '../../postgres/signal-files';
import { probeConditionalWrites } from '../../repository/storage/open';
import { isNetworked } from '../../repository/storage/storage';
import { mapLimited, succeeds } from '../../system/async';
import { namesIn } from '../../system/files';
import { Pool } from '../../system/pool';
import type { Moment } from '../../text/moment';
import { type Packed, packFile, pushFile, pushPacked } from '../push';
import type { Spool } from './layout';
import { type AgentSettings, openAgentStore, requireOwnKey } from './settings';
import { packTask, threadsFor } from './tasks';

// PostgreSQL waits for the whole batch, and can recycle none of it meanwhile.
const MAX_AHEAD = 256;
const BATCH_MS = 3000;
/** Node sets file times to about a microsecond, and the shell compares nanoseconds. */
const SLACK: Moment = 5;

/** Archives the file that PostgreSQL asks for, and then the finished segments that wait behind it. */
export async function walPush(settings: AgentSettings, spool: Spool, path: string): Promise<void> {
  if (!settings.push) {
    throw refused(
      `This server is a copy of cluster "${settings.cluster}", so it does not archive into that cluster's repository.`,
      'Set archive_mode = off, or run "pgtide init" to make it a cluster of its own.',
    );
  }
  const ahead = await backlogBehind(path, spool).catch(() => []);
  // The threads start, and pack the next files, while the first is stored.
  const pool = ahead.length > 1 ? new Pool(Math.min(threadsFor(settings), ahead.length)) : null;
  const startPacking = (next: string): Promise<Packed> =>
    pool ? pool.run(packTask, { system: settings.system, path: next }) : packFile(settings.system, next);
  const early = new Map(ahead.slice(0, (pool?.size ?? 0) * 2).map((next) => [next, startPacking(next)]));
  for (const packing of early.values()) packing.catch(() => undefined);
  const pack = (next: string): Promise<Packed> => early.get(next) ?? startPacking(next);
  const store = openAgentStore(settings, settings.repository);
  await requireOwnKey(store);
  // Once that is known, the writes of a backlog need not look first.
  const probing = pool && isNetworked(store.storage) && succeeds(probeConditionalWrites(store.storage));
  const { outcome } = await pushFile(store, path);
  if (!isRecovering('.')) await rm(spool.fetched, { recursive: true, force: true }).catch(() => undefined);
  // After a duplicate, another server may be writing this archive: our later segments must not take its names.
  if (outcome === 'duplicate') return;
  await probing;
  const deadline = performance.now() + BATCH_MS;
  const pushAhead = async (next: string): Promise<void> => {
    if (performance.now() > deadline) return;
    const { modifiedAt } = await pushPacked(store, next, await pack(next));
    await writeReceipt(join(spool.receipts, basename(next)), modifiedAt);
  };
  const waitsLong = isNetworked(store.storage) && settings.system.segmentSize <= 2 ** 24;
  // A segment that fails here gets no receipt, so it is tried again, and reported, in its turn.
  await mapLimited(ahead, (pool?.size ?? 1) * 2 + (waitsLong ? 4 : 0), pushAhead).catch(() => undefined);
}

/** The later segments that are finished, which a `.ready` file shows, and lack a receipt. Clears away used receipts. */
async function backlogBehind(path: string, spool: Spool): Promise<string[]> {
  const [folder, name] = [dirname(path), basename(path)];
  if (!isSegmentName(name)) return [];
  const statuses = (await namesIn(join(folder, 'archive_status'))).filter((status) => status.slice(24) === '.ready');
  const waiting = new Set(statuses.map((status) => status.slice(0, 24)));
  const receipts = await namesIn(spool.receipts);
  const used = receipts.filter((receipt) => !waiting.has(receipt.slice(0, 24)));
  await mapLimited(used, 8, (receipt) => unlink(join(spool.receipts, receipt)));
  for (const receipt of receipts) waiting.delete(receipt.slice(0, 24));
  return [...waiting]
    .filter((other) => isSegmentName(other) && other > name && other.startsWith(name.slice(0, 8)))
    .sort()
    .slice(0, MAX_AHEAD)
    .map((other) => join(folder, other));
}

/** Holds only for a file of that modification time. Half written, or half lost in a crash, it holds for none. */
async function writeReceipt(path: string, modifiedAt: Moment): Promise<void> {
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  const bounds = { until: modifiedAt + SLACK, from: modifiedAt - SLACK };
  for (const [bound, moment] of Object.entries(bounds)) {
    await writeFile(`${path}.${bound}`, '', { mode: 0o600 });
    await utimes(`${path}.${bound}`, moment / 1e6, moment / 1e6);
  }
}
