import type { Context } from '../../cluster/context';
import { nameOn } from '../../history/follow-wal';
import { needListed } from '../../history/inventory';
import type { WalReader } from '../../history/wal-reader';
import { segmentOf } from '../../postgres/lsn';
import type { Lineage } from '../../postgres/timeline-history';
import { eachSegment } from '../../postgres/wal/in-order';
import { damaged } from '../../repository/damaged';
import type { Choice } from './choose';
import type { RowVersions } from './row-versions';
import { ELSEWHERE, type Trace, traceTask, WRITE } from './trace-task';

export interface Traced {
  versions: RowVersions;
  /** Where others' commits that changed catalogs begin. */
  otherDdl: number[];
  /** By a transaction's order: the positions that it wrote in the list of large objects. */
  largeObjects: Map<number, number[]>;
}

/** Reads the WAL from the transactions' first write to their last commit. */
export async function trace(
  { pool, job }: Context,
  reader: WalReader,
  lineage: Lineage,
  { transactions, database, names }: Choice,
  versions: RowVersions,
): Promise<Traced> {
  const format = reader.store.system;
  const lists = new Set(transactions.flatMap(({ largeObjects }) => largeObjects ?? []));
  const commits = transactions.map(({ lsn, end }, order) => ({ order, lsn: Number(lsn), end: Number(end) }));
  const byXid = new Map(transactions.flatMap(({ xids }, order) => xids.map((xid) => [xid, order] as const)));
  const byLsn = new Map(commits.map(({ lsn, order }) => [lsn, order]));
  const traced: Traced = { versions, otherDdl: [], largeObjects: new Map() };

  const roots = new Map(
    [...versions.tables].map(([file, oid]) => [file, JSON.stringify(names.get(oid)?.parents.at(-1))]),
  );
  /** By xid and partitioned table: the row that has left a partition, and has not arrived in another yet. */
  const moving = new Map<string, { file: number; change: number }>();
  const undone = (order: number, xid: number, file: number, from: number, to: number): void => {
    if (to === ELSEWHERE) {
      moving.set(`${xid} ${roots.get(file)}`, { file, change: versions.undone(commits[order]!, file, from, 0) });
      return;
    }
    const key = from === 0 && moving.size > 0 ? `${xid} ${roots.get(file)}` : '';
    const left = moving.get(key);
    moving.delete(key);
    versions.undone(commits[order]!, file, from, to, left?.file === file ? undefined : left?.change);
  };
  const write = ([lsn = 0, xid = 0, file = 0, from = 0, to = 0]: Float64Array): void => {
    const order = byXid.get(xid) ?? -1;
    if (transactions[order]?.files.has(file)) undone(order, xid, file, from, to);
    else if (!lists.has(file)) versions.other(lsn, file, from, to === ELSEWHERE ? 0 : to);
    else if (order >= 0 && !traced.largeObjects.get(order)?.push(from, to)) traced.largeObjects.set(order, [from, to]);
  };
  const commit = ({ lsn, removed }: Trace['commits'][number]): void => {
    const order = byLsn.get(lsn);
    if (order === undefined) traced.otherDdl.push(lsn);
    const whole = transactions[order ?? -1]?.whole.flatMap(({ file }) => file ?? []) ?? [];
    for (const file of [...removed, ...whole]) versions.interrupt(file, lsn);
  };

  const end = commits.at(-1)!.end;
  const first = transactions.reduce(
    (least, { firstSegment, lsn }) => Math.min(least, firstSegment - 1, segmentOf(lsn, format.segmentSize)),
    Infinity,
  );
  const last = segmentOf(BigInt(end - 1), format.segmentSize);
  const name = (segment: number): string => nameOn(reader.inventory, lineage, segment);
  await reader.run(needListed(reader.inventory, first, first));
  // The first write may have begun in the segment before the one that it is counted in.
  const run = {
    format,
    first: reader.inventory.wal.has(name(first)) ? first : first + 1,
    last,
    load: (segment: number) => reader.bytes(name(segment)),
  };
  const files = [...versions.tables.keys(), ...lists];
  let segment = run.first;
  for await (const { writes, commits: ddl, validUntil } of eachSegment(run, (input, transfer) =>
    pool.run(traceTask, { ...input, database, files }, transfer),
  )) {
    job.signal.throwIfAborted();
    job.progress({
      doing: 'Finding the rows',
      doneBytes: (segment - run.first) * format.segmentSize,
      totalBytes: (last - run.first + 1) * format.segmentSize,
    });
    if (validUntil < Math.min(end, (segment + 1) * format.segmentSize))
      throw damaged(`WAL file ${name(segment)}`, 'its WAL stops short');
    let next = 0;
    for (let at = 0; at < writes.length && writes[at]! < end; at += WRITE) {
      while ((ddl[next]?.lsn ?? Infinity) < writes[at]!) commit(ddl[next++]!);
      write(writes.subarray(at, at + WRITE));
    }
    for (const rest of ddl.slice(next)) if (rest.lsn < end) commit(rest);
    segment++;
  }
  return traced;
}
