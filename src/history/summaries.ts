import * as z from 'zod';
import { isPgtideError } from '../errors';
import { formatLsn, LSN_PATTERN, parseLsn } from '../postgres/lsn';
import type { SegmentPages } from '../postgres/wal/page-map';
import { damaged } from '../repository/damaged';
import type { Store } from '../repository/store';
import { compress, decompress } from '../repository/zstd';
import type { Scan } from './inventory';

/** A segment's scan, with the hash of the stored object that it was made from. */
export type StoredScan = Scan & { hash: string; version?: number };

/** Rises when a summary learns of a new kind of event. An older one serves for looking, but a plan is not proved by it. */
export const SUMMARY_VERSION = 2;

const lsn = z.string().regex(LSN_PATTERN).transform(parseLsn);
const number = z.number();
const position = z.object({ lsn, end: lsn });

const schema = z.object({
  hash: z.string(),
  version: number.optional(),
  closedAt: number.nullable(),
  orphaned: z.boolean(),
  follows: lsn.nullable(),
  summary: z.object({
    first: position.nullable(),
    last: position.nullable(),
    ending: z.enum(['switch', 'full', 'open']),
    stoppedBecause: z.string().optional(),
    transactions: z
      .object({ count: number, minTime: number, maxTime: number, minXid: number, maxXid: number })
      .nullable(),
    minTime: number.nullable(),
    maxTime: number.nullable(),
    events: z.array(
      z.discriminatedUnion('kind', [
        position.extend({ kind: z.literal('mark'), name: z.string(), time: number }),
        position.extend({ kind: z.literal('tablespace-created'), oid: number, path: z.string() }),
        position.extend({
          kind: z.literal('parameters'),
          limits: z.record(z.string().regex(/^max_[a-z_]+$/), number),
          walLevelMinimal: z.boolean(),
        }),
        position.extend({ kind: z.literal('database-invalidated'), oid: number.nullable(), xid: number }),
        position.extend({ kind: z.literal('database-dropped'), oid: number, xid: number }),
        position.extend({ kind: z.literal('database-copied'), oid: number, source: number }),
        position.extend({ kind: z.literal(['database-moved', 'tablespace-dropped']), oid: number }),
        position.extend({ kind: z.literal('prepared'), xid: number, gid: z.string() }),
        position.extend({ kind: z.literal('prepared-ended'), xid: number }),
        position.extend({ kind: z.literal(['origin', 'resource-manager']), id: number }),
      ]),
    ),
  }),
});

function keyOf(name: string, kind = 'json'): string {
  return `summaries/${name.slice(0, 16)}/${name}.${kind}`;
}

/** Summaries are derived data: a damaged one is dropped, and made again. */
async function unlessDamaged<T>(store: Store, key: string, readOnly: boolean, reading: Promise<T>): Promise<T | null> {
  try {
    return await reading;
  } catch (error) {
    if (!isPgtideError(error, 'damaged')) throw error;
    if (!readOnly) await store.remove([key]).catch(() => undefined);
    return null;
  }
}

export function readSummary(store: Store, name: string, readOnly = false): Promise<StoredScan | null> {
  return unlessDamaged(
    store,
    keyOf(name),
    readOnly,
    store.getRecord(keyOf(name), (value) => schema.parse(value)),
  );
}

/** The pages that a segment writes, if they are stored, and were found in the object that has this hash. */
export function readPages(store: Store, name: string, hash: string, readOnly: boolean): Promise<SegmentPages | null> {
  const key = keyOf(name, 'pages');
  const parse = (stored: Buffer): SegmentPages => {
    const bytes = decompress(stored, key, store.system.segmentSize + 1024);
    const head = pagesHead(hash);
    if (!head.equals(bytes.subarray(0, head.length))) throw damaged(key, 'it describes another segment');
    return new Uint32Array(new Uint8Array(bytes.subarray(head.length)).buffer);
  };
  return unlessDamaged(
    store,
    key,
    readOnly,
    store.get(key).then((stored) => stored && parse(stored)),
  );
}

function pagesHead(hash: string): Buffer {
  return Buffer.from(`pages 1 ${hash.padStart(16, '0')}`);
}

/** Best effort, as `saveSummary` is. */
export async function savePages(store: Store, name: string, hash: string, pages: SegmentPages): Promise<void> {
  const bytes = Buffer.concat([pagesHead(hash), new Uint8Array(pages.buffer, pages.byteOffset, pages.byteLength)]);
  await store.put(keyOf(name, 'pages'), compress(bytes, { level: 1, checksum: true })).catch(() => undefined);
}

/** Best effort, since a repository may be full or read-only on the day it is needed. */
export async function saveSummary(store: Store, name: string, scan: StoredScan): Promise<void> {
  const text = JSON.stringify(scan, (_, value: unknown) => (typeof value === 'bigint' ? formatLsn(value) : value));
  await store.putRecord(keyOf(name), JSON.parse(text) as object).catch(() => undefined);
}

export async function summarisedNames(store: Store, folder: string): Promise<Set<string>> {
  return new Set(
    (await store.list(`summaries/${folder}/`)).flatMap(({ key }) => (key.endsWith('.json') ? key.slice(-29, -5) : [])),
  );
}
