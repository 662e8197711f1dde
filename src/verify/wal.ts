import type { Context } from '../cluster/context';
import { isPgtideError } from '../errors';
import { needListed } from '../history/inventory';
import { loadArchive } from '../history/load';
import { withVerdicts } from '../history/prove-backup';
import { type Coverage, findCoverage } from '../history/spans-and-gaps';
import { damageIn } from '../repository/damaged';
import { readHistory } from '../repository/records/timelines';
import { isCold } from '../repository/storage/errors';
import type { Store } from '../repository/store';
import { fileNameOf, getWal, listWal, type WalObject, wholeSegments } from '../repository/wal';
import { mapLimited } from '../system/async';

export interface WalOutcome {
  findings: string[];
  files: number;
  bytes: number;
  /** The whole segments that are stored but cannot be read. */
  broken: Set<string>;
}

export const COPY_TAKES_MS = 60_000;

/** Reads every archived file as `wal-fetch` would. One that expiry takes away meanwhile is no finding. */
export async function readAllWal({ job }: Context, store: Store): Promise<WalOutcome> {
  const began = Date.now();
  const objects = await listWal(store);
  const { segmentSize } = store.system;
  const totalBytes = objects.reduce((sum, { size }) => sum + size, 0);
  const outcome: WalOutcome = { findings: [], files: objects.length, bytes: 0, broken: new Set() };
  const spare: Buffer[] = [];
  const read = async ({ key, kind, name, size }: WalObject): Promise<void> => {
    job.signal.throwIfAborted();
    const into = spare.pop() ?? Buffer.allocUnsafeSlow(segmentSize);
    try {
      const file = await getWal(store, fileNameOf({ key }), into);
      if (file && kind === 'history') readHistory(name, file.bytes);
    } catch (error) {
      outcome.findings.push(damageIn(error));
      if (kind === 'segment' && !isCold(error)) outcome.broken.add(name);
    }
    spare.push(into);
    job.progress({ doing: 'Verifying WAL', doneBytes: (outcome.bytes += size), totalBytes });
  };
  await mapLimited(objects, segmentSize > 2 ** 26 ? 1 : 4, read);
  const whole = wholeSegments(objects);
  // The second repository gets several tails at once, so a fresh one may be ahead of the one before it.
  const cutOff = objects.filter(
    ({ name, length, modifiedAt }) => length === 0 && !whole.has(name) && modifiedAt < began - COPY_TAKES_MS,
  );
  for (const name of new Set(cutOff.map((tail) => tail.name)))
    outcome.findings.push(`A tail of WAL segment ${name} is gone, so what was streamed after it cannot be recovered.`);
  outcome.findings.sort();
  return outcome;
}

/** What can be recovered without these segments and backups. Null if a damaged history file or record hides that. */
export async function coverageWithout(
  context: Context,
  store: Store,
  lost: { segments: Set<string>; backups: Set<string> },
): Promise<Coverage | null> {
  try {
    const { reader } = await withVerdicts(await loadArchive(context, store), { prove: () => false });
    const { inventory } = reader;
    await reader.run(needListed(inventory, 0, Infinity));
    for (const name of lost.segments) inventory.wal.delete(name);
    inventory.backups = inventory.backups.filter(({ id }) => !lost.backups.has(id));
    return await reader.run(findCoverage(inventory));
  } catch (error) {
    if (isPgtideError(error, 'damaged')) return null;
    throw error;
  }
}
