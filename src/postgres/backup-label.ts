import { type Lsn, parseLsn } from './lsn';

export const LABEL_FILE = 'backup_label';

export interface BackupLabel {
  start: Lsn;
  checkpoint: Lsn;
  fromStandby: boolean;
}

const FIRST_LINES =
  /^START WAL LOCATION: ([0-9A-F]{1,8}\/[0-9A-F]{1,8}) \(file [0-9A-F]{24}\)\nCHECKPOINT LOCATION: ([0-9A-F]{1,8}\/[0-9A-F]{1,8})\n/;

/** Null for what PostgreSQL would refuse. */
export function parseLabel(text: string): BackupLabel | null {
  const [, start, checkpoint] = FIRST_LINES.exec(text) ?? [];
  if (!start || !checkpoint) return null;
  return {
    start: parseLsn(start),
    checkpoint: parseLsn(checkpoint),
    fromStandby: /^BACKUP FROM: standby$/m.test(text),
  };
}
