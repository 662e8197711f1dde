// The SQL around a plain dump of tables or schemas, which lets it be loaded into its own database or into an empty one. Pure.
import type { SchemaObject } from '../undo/schema/objects';
import type { SequenceValues } from '../undo/schema/sequences';
import { ddlOf, inOrder } from '../undo/schema/statements';
import { block, identifier, literal } from '../undo/sql';
import type { DumpContents } from './contents';

/** Objects that are not in the dump itself, in the order in which they are made. */
export interface Surroundings {
  /** What its tables cannot be made without. */
  needed: SchemaObject[];
  /** Its ties to other tables. They are cut in the scratch copy, so that `pg_dump` leaves them out. */
  ties: SchemaObject[];
  /** Others' views and foreign keys, which `CASCADE` would have dropped. */
  dependents: SchemaObject[];
}

const NEEDED_KINDS = ['schema', 'extension', 'type', 'function', 'sequence'];
const EXISTS = 'duplicate_object OR duplicate_table OR duplicate_schema OR duplicate_function';
const LACKS = 'undefined_table OR undefined_object OR undefined_function OR undefined_column OR invalid_schema_name';

function sorted(objects: SchemaObject[]): SchemaObject[] {
  const { early, late } = inOrder(new Map(objects.map((object) => [object.key, object])));
  return [...early, ...late];
}

export function surroundingsOf(all: SchemaObject[], { family, schemas }: DumpContents): Surroundings {
  const byKey = new Map(all.map((object) => [object.key, object]));
  const tables = new Set(family.map(({ oid }) => oid));
  const owned = new Set(
    all.filter(({ kind, relation }) => kind === 'owned-by' && tables.has(relation!)).map(({ parent }) => parent),
  );
  const isInside = (object: SchemaObject): boolean =>
    tables.has(object.relation ?? 0) ||
    owned.has(object.key) ||
    schemas.includes((object.kind === 'schema' ? object.name : object.schema) ?? '') ||
    (byKey.has(object.parent ?? '') && isInside(byKey.get(object.parent!)!));
  const needsOf = ({ needs }: SchemaObject): SchemaObject[] =>
    Object.keys(needs).flatMap((key) => byKey.get(key) ?? []);
  const [inside, outside] = [all.filter(isInside), all.filter((object) => !isInside(object) && object.make)];
  const ties = inside.filter(
    (object) => ['attachment', 'foreign-key'].includes(object.kind) && !needsOf(object).every(isInside),
  );

  const needed = new Set<SchemaObject>();
  const need = (object: SchemaObject): void => {
    for (const other of needsOf(object).filter((one) => NEEDED_KINDS.includes(one.kind) && one.make && !isInside(one)))
      needed.add(other);
  };
  for (const object of inside.filter((one) => !ties.includes(one))) need(object);
  for (const object of needed)
    for (const part of [object, ...outside.filter(({ parent }) => parent === object.key)]) need(part);

  const dependents = new Set<SchemaObject>();
  for (let size = -1; size < dependents.size;) {
    size = dependents.size;
    for (const object of outside.filter(({ kind }) => kind === 'view' || kind === 'foreign-key'))
      if (needsOf(object).some((other) => dependents.has(other) || isInside(other))) dependents.add(object);
  }
  return { needed: sorted([...needed]), ties: sorted(ties), dependents: sorted([...dependents]) };
}

/** Makes an object with all that belongs to it, unless it is there already, or what it needs is not. */
function makeIfMissing(object: SchemaObject, all: SchemaObject[], sequences: SequenceValues): string {
  const parts = [object, ...all.filter(({ parent, kind }) => parent === object.key && kind !== 'owned-by')];
  const decisions = {
    make: new Map(parts.map((part) => [part.key, part])),
    remove: new Map(),
    change: new Map(),
    remade: new Set<string>(),
    conflicts: [],
    warnings: [],
  };
  const { first, middle, last } = ddlOf(decisions, { now: new Map(), sequences, defaultGrantees: [] });
  const statements = [...first, ...middle, ...last.map(({ sql }) => sql)].map((sql) =>
    sql.replace(/^CREATE OR REPLACE /, 'CREATE '),
  );
  const say = (level: string, text: string): string => `RAISE ${level} '%', ${literal(text)};`;
  const orphans = `WHEN foreign_key_violation THEN EXECUTE ${literal(`${object.make} NOT VALID`)}; ${say('WARNING', `${object.label} is NOT VALID, since some rows refer to nothing.`)}`;
  return `${block(
    `BEGIN ${statements.map((sql) => `EXECUTE ${literal(sql)};`).join('\n')}
EXCEPTION WHEN ${EXISTS} THEN NULL;
WHEN ${LACKS} THEN ${say('NOTICE', `Left out ${object.label}, which needs something that this database lacks.`)}
${object.kind === 'foreign-key' ? orphans : ''} END`,
  )};\n`;
}

/** What goes before the dump, and after it. */
export function sqlAround(
  { needed, ties, dependents }: Surroundings,
  all: SchemaObject[],
  { schemas }: DumpContents,
  sequences: SequenceValues,
): [string, string] {
  const settings = `SET client_encoding = 'UTF8';\nSET search_path = pg_catalog;\nSET check_function_bodies = off;\nSET client_min_messages = notice;\n`;
  const made = (heading: string, objects: SchemaObject[]): string =>
    objects.length === 0
      ? ''
      : `\n-- ${heading}\n${settings}${objects.map((object) => makeIfMissing(object, all, sequences)).join('')}`;
  // The dump makes its schemas. An empty one of the same name gives way, and any other stops the load.
  const emptied = schemas.map((schema) => `${settings}DROP SCHEMA IF EXISTS ${identifier(schema)};\n`).join('');
  return [
    emptied + made('What the tables need, where this database lacks it.', needed),
    made("The tables' ties to others, and the views on them, where this database lacks those.", [
      ...ties,
      ...dependents,
    ]),
  ];
}
