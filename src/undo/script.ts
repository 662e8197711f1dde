// An undo as a file for psql. It does what `apply.ts` does, but does not wait long for its locks.
import { createReadStream } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { listSome, printable } from '../text/format';
import type { UndoPlan } from './plan';
import type { Past } from './past-file';
import { copyImages, CREATE_IMAGES } from './rows/staging';
import { block, literal, SAME_TEXT, setSql } from './sql';

/**
 * Triggers stay off, since their effects are among the rows. Errors would put row values into the server's log. A short
 * `deadlock_timeout` gets autovacuum out of the way, and makes this session the one that yields.
 */
export const SESSION = [
  SAME_TEXT,
  setSql({
    session_replication_role: 'replica',
    log_min_messages: 'fatal',
    client_min_messages: 'error',
    check_function_bodies: 'off',
    default_tablespace: '',
    default_table_access_method: 'heap',
    default_transaction_read_only: 'off',
    synchronous_commit: 'on',
    work_mem: '64MB',
    deadlock_timeout: '100ms',
    lock_timeout: '2s',
  }),
];

function gate({ guards }: UndoPlan, skipConflicts: boolean): string {
  const blocking = guards.flatMap(({ skippable }, number) => (skippable && skipConflicts ? [] : [number]));
  const found = `EXISTS (SELECT FROM pgtide_unmet WHERE guard = ANY ('{${blocking.join()}}'))${skipConflicts ? '' : ' OR EXISTS (SELECT FROM pgtide_plan WHERE conflict IS NOT NULL)'}`;
  return block(
    `BEGIN IF ${found} THEN RAISE 'Later writes are in conflict with this undo. Run "pgtide undo --dry-run" to see them.'; END IF; END`,
  );
}

export async function writeScript(
  path: string,
  images: string,
  past: Past,
  plan: UndoPlan,
  database: string,
): Promise<void> {
  const statements = (list: string[]): string => list.map((sql) => `${sql};\n`).join('');
  const xids = listSome(
    past.undone.map(({ xid }) => String(xid)),
    20,
  );
  const isElsewhere = block(
    `BEGIN IF current_database() <> ${literal(database)} THEN RAISE 'This undo is for another database.'; END IF; END`,
  );
  async function* parts(): AsyncGenerator<string | Buffer> {
    yield `-- Takes back transaction ${xids} in database ${printable(database)}. Run it once, with psql, as a superuser.\n`;
    yield `\\set ON_ERROR_STOP on\n\\set QUIET on\n\\encoding UTF8\n\\o /dev/null\n`;
    yield statements([
      ...SESSION,
      'BEGIN ISOLATION LEVEL READ COMMITTED',
      isElsewhere,
      CREATE_IMAGES,
      copyImages(past.encoding),
    ]);
    yield* createReadStream(images);
    yield '\\.\n';
    yield statements([
      ...plan.stage,
      ...plan.locks.map(({ sql }) => sql),
      ...plan.check,
      gate(plan, past.request.skipConflicts),
      ...plan.write,
      'COMMIT',
    ]);
    yield '\\echo The undo has been applied.\n';
  }
  await writeFile(path, parts(), { mode: 0o600 });
}
