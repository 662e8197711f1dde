import { createHash } from 'node:crypto';
import { xxh3 } from '@node-rs/xxhash';

/** Every file is hashed, and stored by incrementals, in pages of this size. Its last page may be shorter. */
export const PAGE = 8192;
export const HASH = 8;

export function pageCount(bytes: number): number {
  return Math.ceil(bytes / PAGE);
}

/** The seed is random for each chain of backups, so that nobody who writes rows can aim for a collision. */
export function hashSecret(seed: string): Uint8Array {
  return createHash('shake256', { outputLength: 192 }).update(seed).digest();
}

// The library's XXH3 is five times as fast with a secret as with a seed, or with neither.
export function hashPages(data: Uint8Array, secret: Uint8Array, into: Uint8Array): void {
  const hashes = new DataView(into.buffer, into.byteOffset, into.byteLength);
  for (let page = 0; page * PAGE < data.length; page++) {
    hashes.setBigUint64(page * HASH, xxh3.xxh64WithSecret(data.subarray(page * PAGE, (page + 1) * PAGE), secret), true);
  }
}

/** Consecutive pages. */
export interface Run {
  page: number;
  count: number;
}

/** Adds pages that lie after all those in `runs`. */
export function pushRun(runs: Run[], page: number, count: number): void {
  const last = runs.at(-1);
  if (count <= 0) return;
  if (last && last.page + last.count === page) last.count += count;
  else runs.push({ page, count });
}

/** All the pages of a file. */
export function allPages(size: number): Run[] {
  return size > 0 ? [{ page: 0, count: pageCount(size) }] : [];
}

export function pagesIn(runs: Run[]): number {
  return runs.reduce((sum, { count }) => sum + count, 0);
}

/** The pages of `runs` that `others` lack. Both are in page order, without overlaps. */
export function withoutRuns(runs: Run[], others: Run[]): Run[] {
  const left: Run[] = [];
  let next = 0;
  for (const run of runs) {
    const end = run.page + run.count;
    let { page } = run;
    for (let other = others[next]; other && other.page < end; other = others[++next]) {
      pushRun(left, page, other.page - page);
      page = Math.max(page, other.page + other.count);
      if (page > end) break;
    }
    pushRun(left, page, end - page);
  }
  return left;
}

/** The pages of `hashes` that `known` lacks, or has another hash for. */
export function differingPages(hashes: Uint8Array, known: Uint8Array): Run[] {
  const runs: Run[] = [];
  for (let page = 0; page * HASH < hashes.length; page++) {
    let same = 0;
    while (same < HASH && hashes[page * HASH + same] === known[page * HASH + same]) same++;
    if (same < HASH) pushRun(runs, page, 1);
  }
  return runs;
}

/** The hashes of some pages, as a copy: sending a view to a thread would clone all that lies behind it. */
export function copyHashes(hashes: Uint8Array, ...runs: Run[]): Uint8Array {
  const copy = new Uint8Array(pagesIn(runs) * HASH);
  let at = 0;
  for (const { page, count } of runs) {
    const some = hashes.subarray(page * HASH, (page + count) * HASH);
    copy.set(some, at);
    at += some.length;
  }
  return at < copy.length ? copy.slice(0, at) : copy;
}
