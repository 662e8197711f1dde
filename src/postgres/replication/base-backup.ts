import { PgtideError } from '../../errors';
import { type Lsn, parseLsn } from '../lsn';
import { type Replication, type Row, sqlStateOf } from './connection';
import { BLOCK, parseTarHeader, type TarHeader } from './tar-header';

/** The data directory, or a tablespace. The server sends each as a tar. */
export interface BackupArchive {
  /** Null for the data directory. */
  oid: number | null;
  location: string;
  bytes: number;
}

export interface ArchiveEntry {
  archive: BackupArchive;
  header: TarHeader;
  /** Fills the buffer with the entry's next bytes. What is left when the next entry is asked for is passed over. */
  read: (into: Buffer) => Promise<void>;
}

export interface Position {
  lsn: Lsn;
  timeline: number;
}

/** The server ends with this error if a page has failed its checksum, although the backup is whole. */
const DATA_CORRUPTED = 'XX001';
const CHECKPOINT_MS = 3600_000;

function unexpected(what: string): PgtideError {
  return new PgtideError('failed', `The server sent ${what}.`, 'Report this as a fault in pgtide.');
}

function positionIn([row]: Row[]): Position {
  return { lsn: parseLsn(String(row?.[0])), timeline: Number(String(row?.[1])) };
}

/**
 * The label is pgtide's own text. The server must not wait for an archiver, which it need not have. With TABLESPACE_MAP,
 * some versions would silently leave out in-place tablespaces.
 */
function commandFor(major: number, label: string): string {
  return major < 15
    ? `BASE_BACKUP LABEL '${label}' PROGRESS FAST NOWAIT`
    : `BASE_BACKUP (LABEL '${label}', PROGRESS, CHECKPOINT 'fast', WAIT false)`;
}

/** A base backup that the server is sending. It ends if the connection does. */
export class BaseBackup {
  /** Set once every entry has been read. */
  stop?: Position;
  /** What is left of the message that is being read. */
  private left = 0;
  /** The location of the next archive, once the server has announced it. */
  private announced?: string;
  private hasArchiveEnded = false;
  private readonly scrap = Buffer.allocUnsafe(2 ** 16);

  private constructor(
    private readonly replication: Replication,
    private readonly major: number,
    readonly start: Position,
    readonly archives: BackupArchive[],
  ) {}

  static async begin(replication: Replication, major: number, label: string): Promise<BaseBackup> {
    const { patienceMs } = replication;
    replication.patienceMs = Math.max(patienceMs, CHECKPOINT_MS);
    replication.command(commandFor(major, label));
    const start = positionIn(await replication.rowsUntil('C'));
    const archives = (await replication.rowsUntil('C')).map(([oid, location, kilobytes]) => ({
      oid: oid ? Number(String(oid)) : null,
      location: String(location ?? ''),
      bytes: Number(String(kilobytes ?? 0)) * 1024,
    }));
    replication.patienceMs = patienceMs;
    return new BaseBackup(replication, major, start, archives);
  }

  async *entries(): AsyncGenerator<ArchiveEntry> {
    for (const archive of this.archives) {
      await this.beginArchive(archive);
      for (let header = await this.nextHeader(); header; header = await this.nextHeader()) {
        let unread = Math.ceil(header.size / BLOCK) * BLOCK;
        const read = async (into: Buffer): Promise<void> => {
          if ((await this.fill(into)) < into.length)
            throw new PgtideError('unavailable', 'The server cut a file of the backup short.', 'Back up again.');
          unread -= into.length;
        };
        yield { archive, header, read };
        while (unread > 0) await read(this.scrap.subarray(0, unread));
      }
    }
    this.stop = positionIn(await this.replication.rowsUntil('C'));
    await this.replication.rowsUntil('Z').catch((error: unknown) => {
      if (sqlStateOf(error) !== DATA_CORRUPTED) throw error;
    });
  }

  /** Up to 14, each archive is a COPY of its own. From 15, one COPY holds all, and a message announces each. */
  private async beginArchive({ location }: BackupArchive): Promise<void> {
    if (this.announced === undefined) await this.replication.rowsUntil('H');
    if (this.major >= 15) {
      if (this.announced === undefined) await this.nextData();
      if (this.announced !== location) throw unexpected('another archive than it had announced');
    }
    this.hasArchiveEnded = false;
  }

  /** Null at the archive's end, which is then behind us. */
  private async nextHeader(): Promise<TarHeader | null> {
    const block = this.scrap.subarray(0, BLOCK);
    for (let length = await this.fill(block); length > 0; length = await this.fill(block)) {
      if (block.subarray(0, length).every((byte) => byte === 0)) continue;
      const header = length === BLOCK && parseTarHeader(block);
      if (header) return header;
      throw unexpected('an archive that is no tar');
    }
    return null;
  }

  /** Gives fewer bytes than fit only at the archive's end. */
  private async fill(into: Buffer): Promise<number> {
    let at = 0;
    while (at < into.length && !this.hasArchiveEnded) {
      if (this.left === 0) await this.nextData();
      const piece = into.subarray(at, at + this.left);
      await this.replication.read(piece);
      [at, this.left] = [at + piece.length, this.left - piece.length];
    }
    return at;
  }

  /** From 15, each message begins with its kind: data, a new archive, or progress. */
  private async nextData(): Promise<void> {
    const { replication } = this;
    const next = await replication.nextOrData();
    if (typeof next !== 'number') {
      if (next.type !== 'c') throw unexpected(`a message of type ${JSON.stringify(next.type)} in an archive`);
      this.hasArchiveEnded = true;
    } else if (this.major < 15) this.left = next;
    else {
      const kind = Buffer.allocUnsafe(1);
      await replication.read(kind);
      if (kind.toString() === 'd') return void (this.left = next - 1);
      const body = Buffer.allocUnsafe(next - 1);
      await replication.read(body);
      if (kind.toString() === 'n') [this.announced, this.hasArchiveEnded] = [body.toString().split('\0')[1], true];
    }
  }
}
