import { PgtideError } from '../../errors';
import { type Connection, isUnconvertible } from '../../postgres/connection';
import { literal } from '../sql';
import { grantsOf } from './fragments';
import type { Kind, ObjectRow } from './kinds';
import { objectQueries } from './queries';

/** An object, or one thing about it that can change by itself, such as its owner or one grant. */
export interface SchemaObject extends Omit<ObjectRow, 'needs' | 'address' | 'grants' | 'remove' | 'definition'> {
  definition: string;
  remove: string | null;
  /** The label of each object that must be there first, by its key. */
  needs: Record<string, string>;
}

interface Dependency {
  from: string;
  to: string;
  type: string;
}

const DEPENDENCIES = `SELECT concat_ws('/', classid, objid, objsubid) AS "from", concat_ws('/', refclassid, refobjid, refobjsubid) AS "to", deptype AS type
  FROM pg_depend WHERE objid >= 16384 AND deptype IN ('n', 'a', 'i', 'e')`;
const COMMENTS = `SELECT concat_ws('/', classoid, objoid, objsubid) AS address, description AS text FROM pg_description WHERE (objoid >= 16384 OR classoid = 'pg_namespace'::regclass)`;

function objectOf({ make, remove, definition, label, ...row }: ObjectRow): SchemaObject {
  const { kind, key, parent, relation, change, shape, stamp, name, schema, grantedOn, detail } = row;
  const own = {
    kind,
    key,
    label,
    parent,
    relation,
    change,
    shape,
    stamp,
    name,
    schema,
    grantedOn,
    detail: detail ?? undefined,
  };
  return {
    ...own,
    make,
    definition: definition ?? make ?? '',
    remove: remove === undefined ? `DROP ${label}` : remove,
    needs: {},
  };
}

function propertyOf(
  row: ObjectRow,
  kind: Kind,
  what: string,
  rest: Partial<SchemaObject> & { definition: string },
): SchemaObject {
  const { key, label, relation } = row;
  return {
    kind,
    key: `${key}/${what}`,
    label: `the ${what} of ${label}`,
    parent: key,
    relation,
    make: '',
    remove: '',
    needs: { [key]: label },
    ...rest,
  };
}

function commentOf(row: ObjectRow, text: string): SchemaObject {
  const [make, remove] = [literal(text), 'NULL'].map((value) => `COMMENT ON ${row.label} IS ${value}`);
  return propertyOf(row, 'comment', 'comment', { definition: text, make, change: make, remove });
}

function propertiesOf(row: ObjectRow): SchemaObject[] {
  const { label, owner, name, schema, schemaOid, grants, grantedOn = '' } = row;
  const on = grantedOn.startsWith('(') ? grantedOn : `ON ${grantedOn}`;
  const setOwner = `ALTER ${label} OWNER TO ${owner}`;
  return [
    ...(name === undefined
      ? []
      : [propertyOf(row, 'name', 'name', { definition: `${schemaOid}/${name}`, name, schema, change: '' })]),
    ...(owner ? [propertyOf(row, 'owner', 'owner', { definition: owner, make: setOwner, change: setOwner })] : []),
    ...(grants ?? []).map(([privilege, role, passesOn]) =>
      propertyOf(row, 'grant', `grant of ${privilege} to ${role}`, {
        label: `the grant of ${privilege} on ${label} to ${role}`,
        definition: String(passesOn),
        make: `GRANT ${privilege} ${on} TO ${role}${passesOn ? ' WITH GRANT OPTION' : ''}`,
        remove: `REVOKE ${privilege} ${on} FROM ${role}`,
      }),
    ),
  ];
}

/** These ties have objects of their own, or would put a partition's index after its parent's. */
function isTieOfItsOwn(from: SchemaObject, to: SchemaObject): boolean {
  if (from.kind === 'sequence') return to.kind === 'column';
  if (from.kind === 'table') return to.kind === 'table';
  return (
    from.kind === 'inherited' && to.relation !== from.relation && ['inherited', 'index', 'constraint'].includes(to.kind)
  );
}

/** Pure. */
function assemble(
  rows: ObjectRow[],
  dependencies: Dependency[],
  comments: { address: string; text: string }[],
): SchemaObject[] {
  const objects = new Map(
    rows.flatMap((row) => [objectOf(row), ...propertiesOf(row)]).map((object) => [object.key, object]),
  );
  const byAddress = new Map(rows.flatMap((row) => (row.address ? [[row.address, row] as const] : [])));
  const wholes = new Map(
    dependencies.filter(({ type }) => type === 'i' || type === 'e').map(({ from, to }) => [from, to]),
  );
  // An array type stands for its element, a row type for its table, a member for its extension.
  const resolve = (address: string): SchemaObject | undefined => {
    const path = new Set([address]);
    for (const step of path) {
      if (byAddress.has(step)) return objects.get(byAddress.get(step)!.key);
      path.add(wholes.get(step) ?? step.replace(/\d+$/, '0'));
    }
    return undefined;
  };
  const need = (from?: SchemaObject, to?: SchemaObject): void => {
    if (from && to && from !== to && !isTieOfItsOwn(from, to)) from.needs[to.key] = to.label;
  };
  for (const { key, parent, needs = [] } of rows)
    for (const other of [parent ?? '', ...needs]) need(objects.get(key), objects.get(other));
  for (const { from, to, type } of dependencies) if (type === 'n' || type === 'a') need(resolve(from), resolve(to));
  const commented = comments.flatMap(({ address, text }) => {
    const row = byAddress.get(address);
    return row && row.kind !== 'other' && row.kind !== 'extension' ? [commentOf(row, text)] : [];
  });
  return [...objects.values(), ...commented];
}

export class UnreadableSchema extends PgtideError {
  constructor() {
    super(
      'refused',
      "A name, a definition or a comment in that database is not valid in the database's encoding, so its schema cannot be read.",
      'Get the old tables with "pgtide rescue".',
    );
  }
}

/** All that users have made in a database, but for large objects. The session must have `SAME_TEXT`. */
export async function readObjects(connection: Connection, major: number): Promise<SchemaObject[]> {
  try {
    let rows: ObjectRow[] = [];
    for (const sql of objectQueries(major)) rows = rows.concat(await connection.rows<ObjectRow>(sql));
    return assemble(rows, await connection.rows(DEPENDENCIES), await connection.rows(COMMENTS));
  } catch (error) {
    throw isUnconvertible(error) ? new UnreadableSchema() : error;
  }
}

/** The large objects that a condition on `l` chooses, without their contents, which are rows of `pg_largeobject`. */
export async function readLargeObjects(connection: Connection, condition: string): Promise<SchemaObject[]> {
  const rows = await connection.rows<ObjectRow & { comment: string | null }>(
    `SELECT 'large-object' AS kind, 'large-object/' || l.oid AS key, 'LARGE OBJECT ' || l.oid AS label, 'LARGE OBJECT ' || l.oid AS "grantedOn",
       format('SELECT lo_create(%s)', l.oid) AS make, format('SELECT lo_unlink(%s)', l.oid) AS remove, l.lomowner::regrole::text AS owner,
       ${grantsOf('l.lomacl', 'L', 'l.lomowner')}, obj_description(l.oid, 'pg_largeobject') AS comment
     FROM pg_largeobject_metadata l WHERE ${condition}`,
  );
  return rows.flatMap((row) => [
    objectOf(row),
    ...propertiesOf(row),
    ...(row.comment ? [commentOf(row, row.comment)] : []),
  ]);
}
