import { PgtideError } from '../errors';

/** Byte offsets in `pg_control`, for 64-bit little-endian builds. */
export interface ControlLayout {
  redo: number;
  minRecovery: number;
  maxConnections: number;
  pageSize: number;
  walPageSize: number;
  checksums: number;
  crc: number;
}

/** Everything outside the WAL's own records that differs between major versions. */
export interface Version {
  /** 9.6, 10, 11 and so on, as in `PG_VERSION`. */
  major: number;
  walFolder: 'pg_wal' | 'pg_xlog';
  /** Recovery is set up in `recovery.conf` rather than by a signal file. */
  recoveryConf: boolean;
  lsnTarget: boolean;
  control: ControlLayout;
  sql: Record<
    | 'startBackup'
    | 'stopBackup'
    | 'switchWal'
    | 'flushLsn'
    | 'insertLsn'
    | 'walFile'
    | 'replayLsn'
    | 'isPaused'
    | 'resume',
    string
  >;
}

export const SUPPORTED_MAJORS = [9.6, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19];

function controlLayout(major: number): ControlLayout {
  if (major >= 19) {
    return {
      redo: 40,
      minRecovery: 144,
      maxConnections: 188,
      pageSize: 224,
      walPageSize: 236,
      checksums: 264,
      crc: 308,
    };
  }
  if (major === 11) {
    return {
      redo: 40,
      minRecovery: 128,
      maxConnections: 172,
      pageSize: 208,
      walPageSize: 216,
      checksums: 244,
      crc: 280,
    };
  }
  const crc = major < 10 ? 256 : major < 18 ? 288 : 292;
  const redo = major < 11 ? 48 : 40;
  return { redo, minRecovery: 136, maxConnections: 180, pageSize: 216, walPageSize: 224, checksums: 252, crc };
}

export function versionOf(major: number): Version {
  if (!SUPPORTED_MAJORS.includes(major)) {
    const range = `${SUPPORTED_MAJORS[0]} to ${SUPPORTED_MAJORS.at(-1)}`;
    throw new PgtideError('refused', `PostgreSQL ${major} is not supported.`, `This pgtide handles ${range}.`);
  }
  const [wal, lsn] = major < 10 ? ['xlog', 'location'] : ['wal', 'lsn'];
  return {
    major,
    walFolder: major < 10 ? 'pg_xlog' : 'pg_wal',
    recoveryConf: major < 12,
    lsnTarget: major >= 10,
    control: controlLayout(major),
    sql: {
      startBackup: major < 15 ? 'pg_start_backup($1, true, false)' : 'pg_backup_start($1, true)',
      stopBackup:
        major < 10 ? 'pg_stop_backup(false)' : major < 15 ? 'pg_stop_backup(false, false)' : 'pg_backup_stop(false)',
      switchWal: `pg_switch_${wal}()`,
      flushLsn: `pg_current_${wal}_flush_${lsn}()`,
      insertLsn: `pg_current_${wal}_insert_${lsn}()`,
      walFile: `pg_${wal}file_name(pg_current_${wal}_${lsn}())`,
      replayLsn: `pg_last_${wal}_replay_${lsn}()`,
      isPaused: `pg_is_${wal}_replay_paused()`,
      resume: `pg_${wal}_replay_resume()`,
    },
  };
}
