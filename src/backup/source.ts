// What a backup needs of the cluster, whether that is on this host or remote.
import type { Context } from '../cluster/context';
import { type Connection, SERVER_NOW } from '../postgres/connection';
import type { Control } from '../postgres/control';
import type { Launch } from '../postgres/launch';
import type { Lsn } from '../postgres/lsn';
import type { BackupRecord } from '../repository/backups';
import type { Moment } from '../text/moment';
import type { Copied } from './files/copy';

export interface CopyRequest {
  id: string;
  parent: BackupRecord | null;
  /** Compare every page with the parent's. */
  readAll: boolean;
  /** Keep the parts of an earlier attempt whose files' times have not moved. */
  keepsParts: boolean;
}

export interface BackupEnd {
  stopLsn: Lsn;
  timeline: number;
  at: Moment;
  control: Control;
  /** `pg_control`, and the label and the tablespace map where there are any. */
  files: { path: string; data: Buffer }[];
  launch: Launch;
}

/** A cluster that is being backed up, between the start of the backup and its end. */
export interface RunningBackup {
  kind: BackupRecord['source'];
  startLsn: Lsn;
  startedAt: Moment;
  superuser: string | null;
  /** Aborted if the backup can no longer be ended. */
  lost: AbortSignal;
  copy: (context: Context, request: CopyRequest) => Promise<Copied & Pick<BackupRecord, 'read'>>;
  end: () => Promise<BackupEnd>;
  close: () => Promise<void>;
}

export function askBeforeBackup(
  connection: Connection,
): Promise<{ at: Moment; standby: boolean; superuser: string | null }> {
  return connection.row(
    `SELECT ${SERVER_NOW} AS at, pg_is_in_recovery() AS standby,
            (SELECT rolname FROM pg_roles WHERE rolsuper AND rolcanlogin ORDER BY oid LIMIT 1) AS superuser`,
  );
}
