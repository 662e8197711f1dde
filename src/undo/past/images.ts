import { type FileHandle, open } from 'node:fs/promises';
import { refused } from '../../errors';
import type { Connection } from '../../postgres/connection';
import { blockAt, itemAt } from '../../postgres/wal/row-writes';
import { printable } from '../../text/format';
import { columnsKey, type Layout, readLayouts, type TableHistory } from '../rows/layout';
import { identifier, literal, qualified, textArray, textOf } from '../sql';
import type { Version } from './row-versions';

export function tidList(positions: number[]): string {
  return `'{${positions.map((position) => `"(${blockAt(position)},${itemAt(position)})"`).join()}}'::tid[]`;
}

/** The row's values as text, each at its column's number. */
function imageOf({ columns }: Layout): string {
  const byNumber = new Map(columns.map(({ number, name }) => [number, textOf(`t.${identifier(name)}`)]));
  return textArray(Array.from({ length: columns.at(-1)?.number ?? 0 }, (_, at) => byNumber.get(at + 1) ?? 'NULL'));
}

/** Copies rows from the scratch copy into one file, in the form that `rows/staging.ts` loads. */
export class Images {
  readonly tables = new Map<number, TableHistory>();
  /** The layouts at the present stop. */
  private layouts = new Map<number, Layout | null>();
  private copy!: Connection;
  encoding = '';

  private constructor(
    private readonly file: FileHandle,
    private readonly major: number,
  ) {}

  static async create(path: string, major: number): Promise<Images> {
    return new Images(await open(path, 'w', 0o600), major);
  }

  /** Call it at each stop. */
  async arrive(copy: Connection): Promise<void> {
    this.encoding ||= await copy.value<string>(`current_setting('server_encoding')`);
    this.copy = copy;
    this.layouts = new Map();
  }

  /** Reads versions of one stretch, and tells which of them could be seen. */
  async readVersions(versions: Version[]): Promise<(version: Version) => boolean> {
    const { table, file } = versions[0]!.cohort.stretch;
    const layout = await this.layoutOf(table);
    if (layout?.file !== file) return () => false;
    this.note(layout);
    const list = (value: (version: Version) => number | boolean): string => `'{${versions.map(value).join()}}'`;
    const tids = tidList(versions.map(({ position }) => position));
    const rows = `FROM ONLY ${qualified(layout)} t WHERE t.ctid = ANY (${tids})`;
    const found = await this.write(
      `SELECT ${table}::oid, v.change, v.txn, v.is_new, r.image FROM (SELECT t.ctid AS at, ${imageOf(layout)} AS image ${rows} OFFSET 0) r
       JOIN unnest(${tids}, ${list(({ change }) => change)}::int8[], ${list(({ cohort }) => cohort.order)}::int[], ${list(({ cohort }) => cohort.isNew)}::bool[]) v (at, change, txn, is_new) USING (at)`,
    );
    if (found === versions.length) return () => true;
    const seen = new Set(
      (await this.copy.rows<{ at: string }>(`SELECT t.ctid::text AS at ${rows}`)).map(({ at }) => at),
    );
    return ({ position }) => seen.has(`(${blockAt(position)},${itemAt(position)})`);
  }

  /** Reads every row as a change of its own, numbered from `first`. Gives their number. */
  async readWhole(
    table: number,
    { order, isNew, first }: { order: number; isNew: boolean; first: number },
  ): Promise<number> {
    const layout = await this.layoutOf(table);
    if (!layout)
      throw refused(
        `The scratch copy lacks the table of OID ${table}, which the WAL says was there.`,
        'Please report this.',
      );
    this.note(layout, isNew).wasReadWhole = true;
    return this.write(
      `SELECT ${table}::oid, ${first - 1} + row_number() OVER (), ${order}, ${isNew}, ${imageOf(layout)} FROM ONLY ${qualified(layout)} t`,
    );
  }

  dropped(table: number): void {
    this.tables.get(table)!.after = null;
  }

  async close(): Promise<void> {
    await this.file.sync().finally(() => this.file.close());
  }

  private async layoutOf(table: number): Promise<Layout | null> {
    if (!this.layouts.has(table))
      this.layouts.set(table, (await readLayouts(this.copy, this.major, [table]))[0] ?? null);
    return this.layouts.get(table) ?? null;
  }

  /** `isAltered` says that an undone transaction has just made or changed the table. */
  private note(layout: Layout, isAltered = false): TableHistory {
    const { oid, keys } = layout;
    const history = this.tables.get(oid) ?? {
      oid,
      before: isAltered ? null : layout,
      after: layout,
      keys,
      wasReadWhole: false,
    };
    if (!isAltered && history.after && columnsKey(history.after) !== columnsKey(layout)) {
      throw refused(
        `Another transaction changed the columns of ${printable(qualified(layout))} in the midst of those that are to be undone.`,
        'Undo the ones after it first, and then the ones before it.',
      );
    }
    history.after = layout;
    history.keys = history.keys.filter((key) => keys.some((other) => other.join() === key.join()));
    this.tables.set(oid, history);
    return history;
  }

  /** In the database's own encoding, so that no value has to be converted. */
  private write(query: string): Promise<number> {
    const sql = `COPY (${query}) TO STDOUT (ENCODING ${literal(this.encoding)})`;
    return this.copy.copyOut(sql, (chunk) => this.file.writeFile(chunk));
  }
}
