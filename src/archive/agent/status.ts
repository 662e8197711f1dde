import { readFile, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { isSegmentName } from '../../postgres/lsn';
import { unlessAbsent } from '../../system/files';
import { LAST_FETCHED, PUSH_ERROR, SPOOL } from './layout';

/** Forgets receipts and prefetched segments, which ends a running prefetcher. Safe at any time. */
export function clearSpool(pgdata: string): Promise<void> {
  return rm(join(pgdata, SPOOL), { recursive: true, force: true, maxRetries: 8, retryDelay: 20 });
}

/** Why the latest `wal-push` failed, and when (ISO 8601); null if it succeeded. */
export async function lastPushError(pgdata: string): Promise<{ at: string; text: string } | null> {
  const path = join(pgdata, PUSH_ERROR);
  const status = await unlessAbsent(stat(path));
  const text = status && (await unlessAbsent(readFile(path, 'utf8')))?.replace(/^pgtide: /, '').trim();
  return text ? { at: status.mtime.toISOString(), text: text.slice(0, 2000) } : null;
}

/** The segment that `wal-fetch` last handed to PostgreSQL, since the spool was cleared. */
export async function lastFetched(pgdata: string): Promise<string | null> {
  const name = (await unlessAbsent(readFile(join(pgdata, LAST_FETCHED), 'latin1')))?.trim() ?? '';
  return isSegmentName(name) ? name : null;
}
