// Random schemas, accidents and writes. A write names its rows by key, so it means the same with and without the accident.
import type { Random } from '../chaos/random';

/** Each type, with SQL for a value made from a number. */
const TYPES: Record<string, (n: string) => string> = {
  int: (n) => n,
  'numeric(12,2)': (n) => `(${n}) + 0.49`,
  text: (n) => `E'a\\t"b''\\\\\\n' || ${n}`,
  'varchar(20)': (n) => `(${n})::text`,
  float8: (n) => `(${n}) / 7.0::float8`,
  timestamptz: (n) => `to_timestamp(${n})`,
  json: (n) => `('{"n":  ' || ${n} || '}')::json`,
  point: (n) => `point(${n}, 1)`,
  'int[]': (n) => `array[${n}, null]`,
  bytea: (n) => `(select string_agg(decode(md5((${n}) || '/' || i), 'hex'), '') from generate_series(1, 200) i)`,
};
const ROWS = 60;

export interface Table {
  name: string;
  /** Without one, `id` repeats. */
  hasKey: boolean;
  hasCode: boolean;
  columns: { name: string; type: string }[];
  parent: Table | null;
  onDelete: string;
  isPartitioned: boolean;
  isAudited: boolean;
}

export class World {
  readonly tables: Table[] = [];
  /** Values that no row has had, so that a write is never one that changes nothing. */
  private fresh = 1000;

  constructor(
    private readonly random: Random,
    private readonly major: number,
  ) {
    for (let count = 2 + random.below(3); count > 0; count--) {
      const hasKey = this.tables.length === 0 || random.below(4) > 0;
      const isPartitioned = major >= 12 && random.below(4) === 0;
      this.tables.push({
        name: random.pick([`t${count}`, `"T ${count}'; --"`]),
        hasKey,
        hasCode: hasKey && !isPartitioned && random.below(2) === 0,
        columns: Array.from({ length: 2 + random.below(3) }, (_, at) => ({
          name: `c${at}`,
          type: random.pick(Object.keys(TYPES)),
        })),
        parent: random.pick([null, ...this.tables.filter((table) => table.hasKey)]),
        onDelete: random.pick(['cascade', 'set null']),
        isPartitioned,
        isAudited: random.below(3) === 0,
      });
    }
  }

  schema(): string {
    const audit = `create table audit (what text);
      create function audit() returns trigger language plpgsql as 'begin insert into audit values (tg_op); return null; end'`;
    return [audit, ...this.tables.flatMap((table, at) => this.create(table, at))].join(';\n');
  }

  /** One transaction of the accident. `lost` gathers the tables that the application can no longer write as it did. */
  accident(lost: Set<Table>): string {
    const { random } = this;
    const steps = Array.from({ length: 1 + random.below(3) }, () => {
      const table = random.pick(this.tables.filter((other) => !lost.has(other)));
      if (!table) return 'select 1';
      const column = random.pick(table.columns);
      const some = `id % ${1 + random.below(5)} = 0`;
      const set = `update ${table.name} set ${column.name} = ${this.value(column.type, 'id')} where ${some}`;
      const lose = (sql: string) => (lost.add(table), sql);
      const choices = [
        () => set,
        () => set,
        () => `update ${table.name} set ${column.name} = null where ${some}`,
        () => `delete from ${table.name} where ${some}`,
        () => this.insert(table, `generate_series(${this.next()}, ${this.next(5)})`),
        () => `savepoint s; delete from ${table.name}; rollback to s; savepoint s; ${set}; release s`,
        () => `update ${table.name} set id = id + ${this.next(10_000) * 10} where ${some}`,
        () => `truncate ${table.name} cascade`,
        () => lose(`drop table ${table.name} cascade`),
        () => lose(`alter table ${table.name} drop ${column.name}`),
        () => lose(`alter table ${table.name} alter ${column.name} type int using length(${column.name}::text)`),
      ];
      return random.pick(random.below(2) === 0 ? choices.slice(0, 6) : choices)();
    });
    return steps.join('; ');
  }

  /** One transaction of the application. Most miss the accident, and some do not. */
  write(lost: Set<Table>): string {
    const { random } = this;
    const table = random.pick(this.tables.filter((other) => !lost.has(other)));
    if (!table) return 'select 1';
    const column = random.pick(table.columns);
    const row = `id = ${1 + random.below(ROWS)}`;
    return random.pick([
      () => this.insert(table, `generate_series(${this.next()}, ${this.next()})`),
      () => `update ${table.name} set ${column.name} = ${this.value(column.type, '0')} where ${row}`,
      () => `update ${table.name} set ${column.name} = ${this.value(column.type, '0')} where ${row}`,
      () =>
        this.tables.some(({ parent }) => parent === table)
          ? `select from ${table.name} where ${row} for update`
          : `delete from ${table.name} where ${row}`,
    ])();
  }

  private next(step = 1): number {
    return (this.fresh += step);
  }

  private value(type: string, offset: string): string {
    return TYPES[type]!(`${this.next(ROWS * 2)} + ${offset} % ${ROWS}`);
  }

  private insert({ name, hasCode, columns, parent }: Table, numbers: string, id = 'g'): string {
    const values = [
      id,
      hasCode ? `'code' || g` : 'null',
      parent ? `${id} % ${ROWS} + 1` : 'null',
      ...columns.map(({ type }) => TYPES[type]!(id)),
    ];
    return `insert into ${name} select ${values.join(', ')} from ${numbers} g`;
  }

  private create(table: Table, at: number): string[] {
    const { name, hasKey, hasCode, columns, parent, onDelete, isPartitioned, isAudited } = table;
    const definitions = [
      `id int ${hasKey ? 'primary key' : ''}`,
      `code text ${hasCode ? 'unique' : ''}`,
      `parent int ${parent ? `references ${parent.name} on delete ${onDelete} on update cascade` : ''}`,
      ...columns.map((column) => `${column.name} ${column.type}`),
    ];
    return [
      `create table ${name} (${definitions.join(', ')}) ${isPartitioned ? 'partition by range (id)' : ''}`,
      ...(isPartitioned
        ? [
            `create table low${at} partition of ${name} for values from (0) to (30)`,
            `create table high${at} partition of ${name} default`,
          ]
        : []),
      this.insert(table, `generate_series(1, ${ROWS})`, hasKey ? 'g' : '(g / 2)'),
      ...(isAudited
        ? [`create trigger audit after insert or update or delete on ${name} for each row execute procedure audit()`]
        : []),
    ];
  }
}
