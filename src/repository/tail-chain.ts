// A segment's tails each hold a stretch of it. A chain of them reaches from its first byte to some end, without a hole.
import { createHash } from 'node:crypto';
import { isPgtideError } from '../errors';
import { mapLimited } from '../system/async';
import { damaged } from './damaged';
import { extentOfTail, fileNameOf, type WalFile, type WalKind } from './wal-format';

export interface Tail {
  key: string;
}

function extentOf(tail: Tail): { from: number; end: number } {
  return extentOfTail(fileNameOf(tail));
}

export function continuesAnother(tail: Tail): boolean {
  return extentOf(tail).from > 0;
}

export function tailsBySegment<T extends { kind: WalKind; name: string }>(objects: T[]): Map<string, T[]> {
  const tails = new Map<string, T[]>();
  for (const object of objects) {
    if (object.kind !== 'tail') continue;
    if (!tails.has(object.name)) tails.set(object.name, []);
    tails.get(object.name)!.push(object);
  }
  return tails;
}

/** The fewest tails that reach furthest, for someone who has `had` bytes already. They may overlap. Pure. */
export function longestChain<T extends Tail>(tails: T[], had = 0): T[] {
  const sorted = tails.map((tail) => ({ tail, ...extentOf(tail) })).sort((a, b) => a.from - b.from);
  const chain: T[] = [];
  for (let [reach, next] = [had, 0]; ;) {
    let best: (typeof sorted)[number] | undefined;
    for (; next < sorted.length && sorted[next]!.from <= reach; next++)
      if (sorted[next]!.end > (best?.end ?? reach)) best = sorted[next];
    if (!best) return chain;
    chain.push(best.tail);
    reach = best.end;
  }
}

/** The furthest byte that any of these holds. */
export function endOfChain(tails: Tail[]): number {
  return tails.reduce((most, tail) => Math.max(most, extentOf(tail).end), 0);
}

/** The bytes of a chain that has been read; or the first of its tails that belongs to other bytes than those before it. */
function join(known: Buffer, chain: Tail[], files: WalFile[]): Buffer | { stray: Tail } {
  const bytes = Buffer.allocUnsafeSlow(Math.max(endOfChain(chain), known.length));
  const hash = createHash('sha256');
  let [filled, hashed] = [known.copy(bytes), 0];
  for (const [at, tail] of chain.entries()) {
    const [{ from }, file] = [extentOf(tail), files[at]!];
    hash.update(bytes.subarray(hashed, (hashed = from)));
    const overlaps = bytes.subarray(from, filled).equals(file.bytes.subarray(0, filled - from));
    if (!overlaps || (from > 0 && hash.copy().digest('hex') !== file.after)) return { stray: tail };
    filled = from + file.bytes.copy(bytes, from);
  }
  return bytes.subarray(0, filled);
}

/**
 * Reads the longest chain, going around any tail that is damaged or of another history. So the result may end before
 * the last tail does. `known` is an earlier result, which is not read again. Null if there is no tail, or one has gone.
 */
export async function joinTails(
  tails: Tail[],
  read: (tail: Tail) => Promise<WalFile | null>,
  known: Buffer = Buffer.alloc(0),
): Promise<Buffer | null> {
  const files = new Map<Tail, WalFile | null>();
  const usable = new Set(tails);
  let damage: unknown;
  while (tails.length > 0) {
    const chain = longestChain([...usable], known.length);
    if (chain.length + known.length === 0)
      throw (damage as Error) ?? damaged(`WAL file ${fileNameOf(tails[0]!)}`, 'the tail that it continues is missing');
    await mapLimited(chain, 64, async (tail) => {
      try {
        if (!files.has(tail)) files.set(tail, await read(tail));
      } catch (error) {
        if (!isPgtideError(error, 'damaged')) throw error;
        damage ??= error;
        usable.delete(tail);
      }
    });
    if (chain.some((tail) => files.get(tail) === null)) return null;
    if (!chain.every((tail) => usable.has(tail))) continue;
    const joined = join(
      known,
      chain,
      chain.map((tail) => files.get(tail)!),
    );
    if (!('stray' in joined)) return joined;
    if (known.length > 0) known = Buffer.alloc(0);
    else usable.delete(joined.stray);
  }
  return null;
}
