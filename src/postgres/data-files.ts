/** What the names in a data directory mean. Paths are relative to it, with tablespaces below `pg_tblspc/<oid>/`. */

export const WAL_FOLDERS = ['pg_wal', 'pg_xlog'];

/** The server empties or rebuilds these as it starts, so a backup holds the folder alone. */
const EMPTIED_FOLDERS = new Set([
  ...WAL_FOLDERS,
  ...['pg_dynshmem', 'pg_notify', 'pg_replslot', 'pg_serial', 'pg_snapshots', 'pg_stat_tmp', 'pg_subtrans'],
]);

/** These describe a running server, or an earlier backup or recovery. */
const PASSING_FILES = new Set([
  ...['postmaster.pid', 'postmaster.opts', 'postgresql.auto.conf.tmp', 'current_logfiles.tmp'],
  ...['backup_label', 'backup_label.old', 'backup_manifest', 'tablespace_map', 'tablespace_map.old'],
  ...['recovery.conf', 'recovery.done', 'recovery.signal', 'standby.signal'],
]);

const SERVER_FOLDER = /^(base|global|pg_(clog|commit_ts|logical|multixact|stat|tblspc|twophase|xact))(\/|$)/;
/** Storage extensions keep these, and replay or the tables depend on them. */
const EXTENSION_FOLDER = /^(pg_tde|pg_foreign_file|cstore_fdw|orioledb_\w+)$/;
const DATABASE_FOLDER = /^(?:global|(?:base|pg_tblspc\/\d+\/PG_[^/]+)\/(\d+))$/;
const RELATION_NAME = /^(\d+)(?:_(fsm|vm|init))?(?:\.(\d+))?$/;
const TEMPORARY_RELATION = /^t\d+_\d+(_(fsm|vm|init))?(\.\d+)?$/;

export interface RelationFile {
  /** The database's oid; 0 for a shared catalog. */
  database: number;
  fileNumber: number;
  fork: string;
  segment: number;
}

/** The folder that holds `path`; empty for the data directory itself. */
export function folderOf(path: string): string {
  return path.slice(0, Math.max(path.lastIndexOf('/'), 0));
}

export function relationFile(path: string): RelationFile | null {
  const name = RELATION_NAME.exec(path.slice(path.lastIndexOf('/') + 1));
  const folder = name && DATABASE_FOLDER.exec(folderOf(path));
  if (!name || !folder) return null;
  const [, fileNumber, fork = 'main', segment = 0] = name;
  return { database: Number(folder[1] ?? 0), fileNumber: Number(fileNumber), fork, segment: Number(segment) };
}

export function isEmptiedFolder(path: string): boolean {
  return EMPTIED_FOLDERS.has(path);
}

/** True for a folder that holds the cluster's own data. */
export function isServerFolder(path: string): boolean {
  return SERVER_FOLDER.test(path);
}

/** The name in the data directory that a relative path is, or lies below. */
export function topName(path: string): string {
  return path.split('/', 1)[0] ?? '';
}

/** True for a path that is PostgreSQL's data. Configuration files, keys, logs and the administrator's own files are not. */
export function isClusterData(path: string): boolean {
  const name = topName(path);
  const isOwnFile =
    ['PG_VERSION', 'postgresql.auto.conf', 'current_logfiles'].includes(name) || PASSING_FILES.has(name);
  return isOwnFile || isEmptiedFolder(name) || isServerFolder(name) || EXTENSION_FOLDER.test(name);
}

/** Those of a folder's names that belong in a backup. Of an unlogged relation, that is the init fork alone. */
export function namesToBackUp(folder: string, names: string[]): string[] {
  const lasting = names.filter((name) => !/^(pgsql_tmp|pg_internal\.init|\.DS_Store$)/.test(name));
  if (folder === '') return lasting.filter((name) => !PASSING_FILES.has(name));
  if (!DATABASE_FOLDER.test(folder)) return lasting;
  const initForks = new Set(names.filter((name) => name.endsWith('_init')));
  return lasting.filter((name) => {
    const relation = RELATION_NAME.exec(name);
    return relation ? relation[2] === 'init' || !initForks.has(`${relation[1]}_init`) : !TEMPORARY_RELATION.test(name);
  });
}

/** The folder that this version uses below a tablespace's location. Other versions may have theirs beside it. */
export function tablespaceFolder(major: number, catalogVersion: number): string {
  return `PG_${major}_${catalogVersion}`;
}
