import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { extract, type Header } from 'tar-stream';
import { PgtideError } from '../../errors';
import { type Lsn, parseLsn } from '../lsn';
import { bodyOf, type Message, type Replication, type Row, sqlStateOf } from './connection';

/** The data directory, or a tablespace. The server sends each as a tar. */
export interface BackupArchive {
  /** Null for the data directory. */
  oid: number | null;
  location: string;
  bytes: number;
}

export interface ArchiveEntry {
  archive: BackupArchive;
  header: Header;
  /** To be read to its end before the next entry is asked for. */
  content: AsyncIterable<Buffer>;
}

export interface Position {
  lsn: Lsn;
  timeline: number;
}

/** The server ends with this error if a page has failed its checksum, although the backup is whole. */
const DATA_CORRUPTED = 'XX001';
const CHECKPOINT_MS = 3600_000;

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
  /** The message that showed the end of the last archive. */
  private ahead?: Message;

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
      const tar = extract();
      const feeding = pipeline(Readable.from(this.bytesOf(archive)), tar);
      feeding.catch(() => undefined);
      for await (const entry of tar) yield { archive, header: entry.header, content: entry as AsyncIterable<Buffer> };
      await feeding;
    }
    this.stop = positionIn(await this.replication.rowsUntil('C'));
    await this.replication.rowsUntil('Z').catch((error: unknown) => {
      if (sqlStateOf(error) !== DATA_CORRUPTED) throw error;
    });
  }

  /** Up to 14, each archive is a COPY of its own. From 15, one COPY holds all, and each message begins with its kind. */
  private async *bytesOf({ location }: BackupArchive): AsyncGenerator<Buffer> {
    const { replication } = this;
    const isTyped = this.major >= 15;
    const kindOf = ({ type, pieces }: Message): string =>
      isTyped && type === 'd' ? String.fromCharCode(pieces[0]![0]!) : type;
    if (!this.ahead) await replication.rowsUntil('H');
    const announced = isTyped && (this.ahead ?? (await replication.next()));
    if (announced && (kindOf(announced) !== 'n' || bodyOf(announced).toString().split('\0')[1] !== location))
      throw new PgtideError(
        'failed',
        'The server sent another archive than it had announced.',
        'Report this as a fault in pgtide.',
      );
    for (;;) {
      const message = await replication.next();
      const kind = kindOf(message);
      if (kind === 'n') this.ahead = message;
      if (kind === 'n' || kind === 'c') return;
      if (kind === 'd') yield* message.pieces.map((piece, at) => (isTyped && at === 0 ? piece.subarray(1) : piece));
    }
  }
}
