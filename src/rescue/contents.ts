import { findName, qualifiedName } from '../changes/names';
import { PgtideError } from '../errors';
import { withConnection } from '../postgres/connection';
import type { Journal } from '../restore/journal';
import { connectLocked, usableDatabases } from '../restore/replay/connect';
import { plural, printable } from '../text/format';
import type { RescueRequest } from './request';
import { chooseTables, listTables, type Table } from './tables';

/** What a dump is to hold. With neither tables nor schemas named, it is the whole database. */
export interface DumpContents {
  database: string;
  named: Table[];
  schemas: string[];
  /** Every table that the dump holds. */
  family: Table[];
}

const SCHEMAS = `SELECT nspname AS name FROM pg_namespace WHERE nspname !~ '^pg_|^information_schema$' ORDER BY 1`;
const NAMES_SHOWN = 3;

async function findSchemas(journal: Journal, database: string, wanted: string[]): Promise<string[]> {
  const rows = await withConnection(connectLocked(journal, database), (login) => login.rows<{ name: string }>(SCHEMAS));
  const known = rows.map(({ name }) => name);
  return wanted.map((text) => {
    const name = findName(known, text);
    if (name !== undefined) return name;
    const hint = `There were: ${known.map(printable).join(', ')}.`;
    throw new PgtideError('refused', `There was no schema ${printable(text)} at that moment.`, hint);
  });
}

/** Looks the request's names up in the recovered copy. */
export async function findContents(journal: Journal, request: RescueRequest): Promise<DumpContents> {
  const names = (await usableDatabases(journal)).map(({ name }) => name);
  const searched = request.database === undefined ? names : [findName(names, request.database) ?? request.database];
  let all: Table[] = [];
  for (const name of searched) all = all.concat(await withConnection(connectLocked(journal, name), listTables));
  if (request.tables.length > 0) {
    const chosen = chooseTables(all, request.tables);
    return { database: chosen.named[0]?.database ?? '', schemas: [], ...chosen };
  }
  const [database = ''] = searched;
  const schemas = request.schemas ? await findSchemas(journal, database, request.schemas) : [];
  const family = all.filter(({ schema }) => schemas.length === 0 || schemas.includes(schema));
  return { database, named: [], schemas, family };
}

function warnOf(tables: Table[], sentence: (count: number) => string): string[] {
  const names = tables.slice(0, NAMES_SHOWN).map((table) => printable(qualifiedName(table)));
  const more = tables.length > NAMES_SHOWN ? ' and others' : '';
  return names.length === 0 ? [] : [`${sentence(tables.length)}: ${names.join(', ')}${more}.`];
}

/** Sentences on the rows that the dump will lack. */
export function warningsOf({ named, family }: DumpContents): string[] {
  return [
    ...warnOf(
      family.filter(({ unlogged }) => unlogged),
      (count) => `No recovery brings back the rows of ${plural(count, 'unlogged table')}`,
    ),
    ...warnOf(
      named.filter(({ member }) => member),
      () => `pg_dump leaves out all or most of an extension's own tables, so use "restore --to" for these`,
    ),
  ];
}
