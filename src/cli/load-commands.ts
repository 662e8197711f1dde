// The shell commands that load a dump. Pure, but for asking who runs this.
import { join } from 'node:path';
import { connectionValue, quoted } from '../changes/names';
import type { Dump } from '../rescue/dump';
import { ownUserName } from '../system/user';
import { printable, shellQuote } from '../text/format';

export interface LoadCommands {
  /** Into the database that it came from. It is one transaction, so a table that still exists stops it, and nothing is changed. */
  load: string;
  /** Makes that database again, and loads it. */
  loadAnew: string | null;
  /** The same, into a side database. */
  loadAside: string | null;
}

function sideDatabase({ id }: Dump): string {
  return `rescued_${id.slice(-8)}`;
}

export function loadCommands(dump: Dump, file: string): LoadCommands {
  const { format, database, destination, fits } = dump;
  const { flags = [], user = null, bin = '', options = 'TEMPLATE template0' } = destination ?? {};
  // Root is seldom a role of the database. The file comes on standard input, since only its owner may read it.
  const asUser =
    user !== null && user !== ownUserName() && process.getuid?.() === 0 ? ['runuser', '-u', user, '--'] : [];
  const line = (program: string, name: string, ...words: string[]): string =>
    [
      ...asUser,
      join(bin, program),
      ...flags,
      '-d',
      /^[\w-]+$/.test(name) ? name : `dbname=${connectionValue(name)}`,
      ...words,
    ]
      .map(shellQuote)
      .join(' ');
  const input = `< ${shellQuote(file)}`;
  const load = (name: string): string =>
    `${format === 'plain' ? line('psql', name, '-Xq', '--single-transaction', '-v', 'ON_ERROR_STOP=1', '-o', '/dev/null', '-f', '-') : line('pg_restore', name, '--single-transaction')} ${input}`;
  const create = (name: string): string | null =>
    fits?.emptyDatabase === false
      ? null
      : `${line('psql', 'template1', '-Xq', '-c', `CREATE DATABASE "${name.replaceAll('"', '""')}" ${options}`)} && ${load(name)}`;
  const isWhole = dump.tables.length + dump.schemas.length === 0;
  return {
    load: load(database),
    loadAnew:
      isWhole && format === 'custom'
        ? `${line('pg_restore', 'template1', '--create', '--exit-on-error')} ${input}`
        : create(database),
    loadAside: create(sideDatabase(dump)),
  };
}

/** Only what works on the server as it is now. */
export function describeLoading(dump: Dump, { load, loadAnew, loadAside }: LoadCommands): string[] {
  const state = dump.destination?.state ?? 'unknown';
  const offer = (heading: string, command: string | null): string[] =>
    command === null
      ? [
          'This file cannot be loaded by itself, since it needs a type, a function or a table that is not in it.',
          'Without --format custom, pgtide writes one that can.',
        ]
      : [heading, `  ${printable(command)}`];
  if (state === 'no-database') return offer('To make the database again, and load it:', loadAnew);
  if (state === 'free') return offer('To put it back:', dump.fits?.ownDatabase === false ? null : load);
  const why = state === 'taken' ? 'It still exists on the server, where "pgtide undo" can mend it. ' : '';
  return offer(`${why}To load the file into a new database, ${quoted(sideDatabase(dump))}:`, loadAside);
}
