import { escapeIdentifier } from 'pg';
import { refused } from '../errors';
import type { Connection } from '../postgres/connection';
import type { Version } from '../postgres/versions';
import { printable } from '../text/format';

function neededFunctions({ major, sql }: Version, isRemote: boolean): string[] {
  const backup =
    major >= 15
      ? ['pg_backup_start(text,boolean)', 'pg_backup_stop(boolean)']
      : ['pg_start_backup(text,boolean,boolean)', `pg_stop_backup(boolean${major >= 10 ? ',boolean' : ''})`];
  return [...(isRemote ? [] : backup), sql.switchWal, 'pg_create_restore_point(text)'];
}

/** Throws, with every statement that the role lacks. */
export async function checkRights(connection: Connection, version: Version, isRemote: boolean): Promise<string> {
  const { role, database, replicates, seesSettings } = await connection.row<{
    role: string;
    database: string;
    replicates: boolean;
    seesSettings: boolean;
  }>(
    `SELECT current_user AS role, current_database() AS database, rolsuper OR rolreplication AS replicates,
            EXISTS (SELECT FROM pg_settings WHERE name = 'data_directory') AS "seesSettings"
     FROM pg_roles WHERE rolname = current_user`,
  );
  const lacking = await connection.rows<{ name: string }>(
    `SELECT name FROM unnest($1::text[]) name WHERE NOT has_function_privilege(name, 'EXECUTE')`,
    [neededFunctions(version, isRemote)],
  );
  const grantee = escapeIdentifier(role);
  const statements = [
    ...(isRemote && !replicates ? [`ALTER ROLE ${grantee} REPLICATION`] : []),
    ...(isRemote && !seesSettings && version.major >= 10 ? [`GRANT pg_read_all_settings TO ${grantee}`] : []),
    ...lacking.map(({ name }) => `GRANT EXECUTE ON FUNCTION ${name} TO ${grantee}`),
  ];
  if (statements.length === 0) return `the role ${printable(role)} may take backups`;
  const hint = `As a superuser, in database ${printable(database)}, run:${statements.map((statement) => `\n  ${statement};`).join('')}`;
  throw refused(`The role ${printable(role)} may not take backups.`, hint);
}
