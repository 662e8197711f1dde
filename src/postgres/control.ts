import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32c } from '@node-rs/crc32';
import { PgtideError } from '../errors';
import { pollUntil } from '../system/async';
import { unlessAbsent } from '../system/files';
import type { Lsn } from './lsn';
import { type Version, versionOf } from './versions';
import type { Limits, WalFormat } from './wal/types';

export const CONTROL_FILE = 'global/pg_control';

const STATES = [
  'starting',
  'shut-down',
  'shut-down-in-recovery',
  'stopping',
  'crash-recovery',
  'archive-recovery',
  'production',
] as const;

export interface Control {
  /** The very bytes whose checksum was verified. */
  bytes: Buffer;
  version: Version;
  system: WalFormat;
  catalogVersion: number;
  state: (typeof STATES)[number];
  checkpoint: Lsn;
  redo: Lsn;
  /** Of the last checkpoint. */
  timeline: number;
  minRecovery: { lsn: Lsn; timeline: number };
  limits: Limits;
  walLevelMinimal: boolean;
  pageSize: number;
  blocksPerFile: number;
  checksums: boolean;
  walLogHints: boolean;
}

/** Null unless the checksum holds. */
export function parseControl(bytes: Buffer, version: Version): Control | null {
  const at = version.control;
  if (bytes.length < at.crc + 4 || crc32c(bytes.subarray(0, at.crc)) !== bytes.readUInt32LE(at.crc)) return null;
  const limits = [
    'max_connections',
    'max_worker_processes',
    ...(version.major >= 12 ? ['max_wal_senders'] : []),
    'max_prepared_transactions',
    'max_locks_per_transaction',
  ];
  return {
    bytes,
    version,
    system: {
      major: version.major,
      systemId: bytes.readBigUInt64LE(0).toString(),
      segmentSize: bytes.readUInt32LE(at.walPageSize + 4),
    },
    catalogVersion: bytes.readUInt32LE(12),
    state: STATES[bytes.readUInt32LE(16)] ?? 'starting',
    checkpoint: bytes.readBigUInt64LE(32),
    redo: bytes.readBigUInt64LE(at.redo),
    timeline: bytes.readUInt32LE(at.redo + 8),
    minRecovery: { lsn: bytes.readBigUInt64LE(at.minRecovery), timeline: bytes.readUInt32LE(at.minRecovery + 8) },
    limits: Object.fromEntries(limits.map((name, index) => [name, bytes.readInt32LE(at.maxConnections + index * 4)])),
    walLevelMinimal: bytes.readInt32LE(at.maxConnections - 8) === 0,
    pageSize: bytes.readUInt32LE(at.pageSize),
    blocksPerFile: bytes.readUInt32LE(at.pageSize + 4),
    checksums: bytes.readUInt32LE(at.checksums) === 1,
    walLogHints: bytes[at.maxConnections - 4] === 1,
  };
}

/** Why a page whose hint bits alone change is written to the WAL, if it is. */
export function hintLogging({ checksums, walLogHints }: Control): 'checksums' | 'wal_log_hints' | 'off' {
  return checksums ? 'checksums' : walLogHints ? 'wal_log_hints' : 'off';
}

/** Null if the folder holds no cluster, or only the wreck of one. */
export async function findControl(pgdata: string): Promise<Control | null> {
  const major = (await unlessAbsent(readFile(join(pgdata, 'PG_VERSION'), 'latin1')))?.trim();
  if (!major || !/^\d+(\.\d)?$/.test(major)) return null;
  const version = versionOf(Number(major));
  // A read that meets a write can be torn.
  const read = await pollUntil(
    async () => {
      const bytes = await unlessAbsent(readFile(join(pgdata, CONTROL_FILE)));
      return bytes ? parseControl(bytes, version) : 'absent';
    },
    { timeoutMs: 200 },
  );
  return read === 'absent' ? null : read;
}

export async function readControl(pgdata: string): Promise<Control> {
  const control = await findControl(pgdata);
  if (control) return control;
  throw new PgtideError(
    'refused',
    `${pgdata} is not a sound PostgreSQL data directory: PG_VERSION or ${CONTROL_FILE} is missing or damaged.`,
    'Check the path, and that its disk is mounted. If the data is lost, "pgtide restore" brings it back.',
  );
}
