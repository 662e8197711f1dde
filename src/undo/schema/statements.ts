// The DDL that carries decisions out, in order. Pure.
import { identifier, literal } from '../sql';
import type { ObjectChange } from '../types';
import { type Decisions, PROPERTIES } from './decide';
import type { SchemaObject } from './objects';
import { KINDS } from './kinds';
import type { SequenceValues } from './sequences';

export interface Ddl {
  /** Before any row is touched. Afterwards, everything has the name that it is to keep. */
  first: string[];
  /** After rows are deleted and updated, and before any is inserted. */
  middle: string[];
  /** With the key of the object that each makes. */
  last: { key: string; sql: string }[];
}

export interface Surroundings {
  now: Map<string, SchemaObject>;
  sequences: SequenceValues;
  /** The roles to which default privileges grant something on new objects. */
  defaultGrantees: string[];
}

const LAST_BEFORE_ROWS = KINDS.indexOf('column');

/** Each after all that it needs. A table is made with its columns, and a column with its default. */
export function inOrder(objects: Map<string, SchemaObject>): { early: SchemaObject[]; late: SchemaObject[] } {
  const rank = ({ kind, detail }: SchemaObject): number => KINDS.indexOf(kind) * 2 ** 16 + (detail?.number ?? 0);
  const sorted = [...objects.values()].sort((a, b) => rank(a) - rank(b));
  const parts = partsByTable(sorted);
  const attachments = sorted.filter(({ kind }) => kind === 'attachment');
  // A partition must have its own partitions before it can take rows from its parent's default one.
  const below = ({ kind, relation }: SchemaObject): string[] =>
    kind === 'attachment'
      ? attachments.filter(({ detail }) => detail!.bound && detail!.parent === relation).map(({ key }) => key)
      : [];
  const needsOf = (object: SchemaObject): string[] => [
    ...Object.keys({ ...object.needs, ...objects.get(`${object.key}/default`)?.needs }),
    ...below(object),
  ];
  const [seen, order] = [new Set<string>(), [] as SchemaObject[]];
  const visit = (object?: SchemaObject): void => {
    if (!object || seen.has(object.key)) return;
    seen.add(object.key);
    for (const key of [object, ...(parts.get(object.key) ?? [])].flatMap(needsOf)) visit(objects.get(key));
    order.push(object);
  };
  for (const object of sorted) if (KINDS.indexOf(object.kind) <= LAST_BEFORE_ROWS) visit(object);
  const early = order.splice(0);
  for (const object of sorted) visit(object);
  return { early, late: order };
}

/** By table: what its CREATE TABLE says, which are its columns in order and the tables that it inherits from. */
function partsByTable(objects: SchemaObject[]): Map<string, SchemaObject[]> {
  const parts = new Map<string, SchemaObject[]>();
  for (const part of objects.filter(isPartOfTable).sort((a, b) => (a.detail!.number ?? 0) - (b.detail!.number ?? 0)))
    if (!parts.get(part.parent!)?.push(part)) parts.set(part.parent!, [part]);
  return parts;
}

function isPartOfTable({ kind, detail }: SchemaObject): boolean {
  return kind === 'column' || (kind === 'attachment' && !detail!.bound);
}

/** A partition is made by itself, and attached once it has its rows. */
function createTable({ detail }: SchemaObject, parts: SchemaObject[]): string {
  const parents = parts.flatMap((part) => part.detail!.parentName ?? []);
  const columns = parts.filter((part) => part.kind === 'column' && (parents.length === 0 || part.detail!.isLocal));
  const inherits = parents.length > 0 ? ` INHERITS (${parents.join(', ')})` : '';
  return `${detail!.head} (${columns.map((column) => column.detail!.head).join(', ')})${inherits}${detail!.tail}`;
}

/** Columns come first and schemas last, so that each statement can use today's names for the rest. */
function renames({ change }: Decisions, now: Map<string, SchemaObject>): string[] {
  const wanted = [...change.values()]
    .filter(({ kind }) => kind === 'name')
    .map((name) => ({ name, object: now.get(name.parent!)! }));
  const rank = ({ kind }: SchemaObject): number => (kind === 'column' ? 0 : kind === 'schema' ? 2 : 1);
  return wanted
    .sort((a, b) => rank(a.object) - rank(b.object))
    .flatMap(({ name: { name = '', schema = '', definition }, object }) => {
      const to = identifier(name);
      // A parent's column is renamed in its children too.
      if (object.kind === 'column')
        return object.remove
          ? [`ALTER ${now.get(object.parent!)!.label} RENAME ${identifier(object.name!)} TO ${to}`]
          : [];
      if (object.kind === 'schema') return [`ALTER ${object.label} RENAME TO ${to}`];
      const moves = parseInt(definition) !== parseInt(now.get(`${object.key}/name`)!.definition);
      const [, word = '', parameters = ''] = /^([A-Z ]+) (?:"(?:[^"]|"")*"|[^"(])+(.*)$/s.exec(object.label) ?? [];
      return [
        ...(name === object.name ? [] : [`ALTER ${object.label} RENAME TO ${to}`]),
        ...(moves
          ? [`ALTER ${word} ${identifier(object.schema!)}.${to}${parameters} SET SCHEMA ${identifier(schema)}`]
          : []),
      ];
    });
}

/** Never backwards. */
function advance(sequence: string, value: string): string {
  const name = literal(sequence);
  return `SELECT count(setval(${name}, ${value})) FROM ${sequence}, pg_sequence_parameters(${name}::regclass) p
    WHERE ${value} BETWEEN p.minimum_value AND p.maximum_value AND (${value}::numeric - last_value) * sign(p.increment) >= CASE WHEN is_called THEN 1 ELSE 0 END`;
}

/** Rows that were written since may lie in the default partition, and would keep this one out. */
function movesFromDefault(
  { detail = {} }: SchemaObject,
  { remove }: Decisions,
  now: Map<string, SchemaObject>,
): string[] {
  const { parent, child, condition, columns } = detail;
  const fallback = [...now.values()].find(
    (other) => other.detail?.parent === parent && other.detail?.bound === 'DEFAULT' && !remove.has(other.key),
  );
  if (!fallback || !condition || detail.bound === 'DEFAULT') return [];
  return [
    `WITH moved AS (DELETE FROM ${fallback.detail!.child} WHERE ${condition} RETURNING ${columns})
     INSERT INTO ${child} (${columns}) OVERRIDING SYSTEM VALUE SELECT * FROM moved`,
  ];
}

export function ddlOf(decisions: Decisions, { now, sequences, defaultGrantees }: Surroundings): Ddl {
  const { remove, make, change } = decisions;
  const parts = partsByTable([...make.values()]);
  const forward = ({ key, detail }: SchemaObject): string[] => {
    const value = sequences[Number(key.slice('relation/'.length))];
    return detail?.sequence && value !== undefined ? [advance(detail.sequence, value)] : [];
  };
  const statementsOf = (object: SchemaObject): string[] => {
    const { key, kind, parent, grantedOn } = object;
    if (!make.has(key)) return [object.change ?? '', ...forward(object)];
    if (isPartOfTable(object) && make.has(parent!)) return [];
    if (kind === 'column') return [object.make!];
    return [
      ...(kind === 'attachment' ? movesFromDefault(object, decisions, now) : []),
      kind === 'table' ? createTable(object, parts.get(key) ?? []) : object.make!,
      // It is to have its old grants, and not those that a new object gets.
      grantedOn && kind !== 'large-object'
        ? `REVOKE ALL ON ${grantedOn} FROM ${['PUBLIC', ...defaultGrantees].join(', ')}`
        : '',
      ...forward(object),
    ];
  };
  const removed = inOrder(remove);
  const { early, late } = inOrder(new Map([...make, ...change]));
  const isCovered = ({ parent, kind }: SchemaObject): boolean =>
    remove.has(parent ?? '') && (PROPERTIES.includes(kind) || kind === 'column');
  const drops = [...removed.early, ...removed.late].reverse().filter((object) => !isCovered(object));
  // A type stays, under a passing name, until its columns have their old one. A large object stays until its pages are gone.
  const inUse = new Set([...change.keys()].flatMap((key) => Object.keys(now.get(key)?.needs ?? {})));
  const dropsOf = ({ key, kind, label, schema = '', remove: sql }: SchemaObject): [first: string, last: string] => {
    if (kind !== 'type' || !inUse.has(key)) return kind === 'large-object' ? ['', sql!] : [sql!, ''];
    const passing = identifier(`pgtide ${key}`);
    return [`ALTER ${label} RENAME TO ${passing}`, `DROP TYPE ${identifier(schema)}.${passing}`];
  };
  const schemas = early.filter(({ kind }) => kind === 'schema');
  const restarted = [...now.values()].filter(({ key }) => !remove.has(key) && !change.has(key));
  const last = [
    ...late.flatMap((object) => statementsOf(object).map((sql) => ({ key: object.key, sql }))),
    ...drops.map((object) => ({ key: '', sql: dropsOf(object)[1] })),
    ...[...early, ...late].map(({ detail }) => ({ key: '', sql: detail?.refresh ?? '' })),
  ];
  return {
    first: [
      ...drops.map((object) => dropsOf(object)[0]),
      ...restarted.flatMap(forward),
      ...schemas.flatMap(statementsOf),
      ...renames(decisions, now),
    ].filter(Boolean),
    middle: early
      .filter(({ kind }) => kind !== 'schema')
      .flatMap(statementsOf)
      .filter(Boolean),
    last: last.filter(({ sql }) => sql),
  };
}

/** For the report. What goes with its parent goes without saying. */
export function describeDecisions({ remove, make, change, remade }: Decisions): ObjectChange[] {
  const listed = (objects: Map<string, SchemaObject>): SchemaObject[] => {
    const { early, late } = inOrder(objects);
    return [...early, ...late].filter(
      ({ key, parent, kind }) =>
        !remade.has(key) && !objects.has(parent ?? '') && !(kind === 'owned-by' || kind === 'inherited'),
    );
  };
  return [
    ...listed(remove)
      .filter(({ key }) => !make.has(key))
      .map(({ label }): ObjectChange => ({ action: 'remove', object: label })),
    ...listed(make).map(({ key, label }): ObjectChange => ({
      action: remove.has(key) ? 'revert' : 'restore',
      object: label,
    })),
    ...listed(change).map(({ label }): ObjectChange => ({ action: 'revert', object: label })),
  ];
}
