// The driver makes the connection, with its TLS and its login. The socket is then read here, since the driver cannot
// hold back a server that sends faster than the repository takes.
import type { Socket } from 'node:net';
import { Client, type ClientConfig } from 'pg';
import { messageOf, PgtideError } from '../../errors';
import { notePassing } from '../../system/buffers';
import { formatDuration } from '../../text/format';
import { connectionFailure } from '../connection';
import { Received } from './received';

const HEAD = 5;

export interface Message {
  type: string;
  body: Buffer;
}

/** The fields of an error or a notice, by their letters: `C` is the SQLSTATE, `M` the message, and `R` the routine. */
export type Report = Record<string, string | undefined>;
export type Row = (Buffer | null)[];

function reportIn(body: Buffer): Report {
  return Object.fromEntries(
    body
      .toString()
      .split('\0')
      .map((field) => [field.slice(0, 1), field.slice(1)]),
  );
}

function rowIn(body: Buffer): Row {
  let at = 2;
  return Array.from({ length: body.readInt16BE(0) }, () => {
    const length = body.readInt32BE(at);
    at += 4;
    return length < 0 ? null : body.subarray(at, (at += length));
  });
}

/** The SQLSTATE for WAL or a history file that the server no longer has. */
export const FILE_IS_GONE = '58P01';

export function sqlStateOf(error: unknown): string | undefined {
  return (error as { sqlState?: string } | undefined)?.sqlState;
}

/** A connection for physical replication. An error from the server keeps its SQLSTATE as `sqlState`. */
export class Replication {
  onNotice: (notice: Report) => void = () => undefined;
  private loss?: PgtideError;
  /** The message that is being read. */
  private head?: { type: string; length: number };
  private partial?: { body: Buffer; filled: number };
  private wake?: () => void;

  private constructor(
    private readonly socket: Socket,
    private readonly received: Received,
    private readonly server: string,
    /** How long the server may be silent while an answer is due. */
    public patienceMs: number,
  ) {
    received.takeOver(socket, () => this.wake?.());
    socket.on('error', (error) => this.end(error)).on('close', () => this.end(new Error('the server closed it')));
  }

  static async open(config: ClientConfig, name: string, patienceMs: number): Promise<Replication> {
    const options = {
      keepAlive: true,
      keepAliveInitialDelayMillis: 30_000,
      application_name: name,
      replication: 'true',
    };
    const received = new Received();
    const client = new Client({ ...config, ...options, stream: () => received.plain }).on('error', () => undefined);
    await client.connect().catch(async (error: unknown) => {
      await client.end().catch(() => undefined);
      throw connectionFailure(client, error);
    });
    return new Replication(client.connection.stream as Socket, received, `${client.host}:${client.port}`, patienceMs);
  }

  send(type: string, body: Buffer = Buffer.alloc(0)): void {
    const head = Buffer.alloc(HEAD, type);
    head.writeInt32BE(body.length + 4, 1);
    if (this.socket.writable) this.socket.write(Buffer.concat([head, body]));
  }

  command(text: string): void {
    this.send('Q', Buffer.from(`${text}\0`));
  }

  async next(): Promise<Message> {
    const message = await this.nextWithin(this.patienceMs);
    if (message) return message;
    throw this.silence();
  }

  /** As `next`, but of CopyData it gives only the length. All of that must then be taken with `read`. */
  async nextOrData(): Promise<Message | number> {
    for (;;) {
      const head = this.parseHead();
      if (head?.type === 'd') {
        this.head = undefined;
        return head.length;
      }
      const message = this.parse();
      if (!message) await this.moreInTime();
      else if (this.isAnswer(message)) return message;
    }
  }

  /** Fills `into` from the body of CopyData. */
  async read(into: Buffer): Promise<void> {
    for (let at = this.received.read(into); at < into.length; at += this.received.read(into.subarray(at)))
      await this.moreInTime();
  }

  /** The next message that is no notice; null if none has come in time. */
  async nextWithin(timeoutMs: number): Promise<Message | null> {
    const deadline = performance.now() + timeoutMs;
    for (;;) {
      const message = this.parse();
      if (message && this.isAnswer(message)) return message;
      if (!message && !(await this.arrival(deadline))) return null;
    }
  }

  /** The rows that come before the next message of this type. */
  async rowsUntil(type: string): Promise<Row[]> {
    const rows: Row[] = [];
    for (let message = await this.next(); message.type !== type; message = await this.next())
      if (message.type === 'D') rows.push(rowIn(message.body));
    return rows;
  }

  /** For a command that gives one row. */
  async row(text: string): Promise<Row> {
    this.command(text);
    return (await this.rowsUntil('Z'))[0] ?? [];
  }

  close(): void {
    this.send('X');
    this.socket.destroy();
    this.end(new Error('it was closed'));
  }

  /** Runs `work`. A failure closes the connection, and so does an abort, at once. */
  async unlessAborted<T>(work: () => Promise<T>, signal: AbortSignal): Promise<T> {
    const close = (): void => this.close();
    signal.addEventListener('abort', close);
    try {
      signal.throwIfAborted();
      return await work();
    } catch (error) {
      close();
      throw signal.aborted ? signal.reason : error;
    } finally {
      signal.removeEventListener('abort', close);
    }
  }

  /** Throws an error, and passes a notice on. */
  private isAnswer({ type, body }: Message): boolean {
    if (type === 'E') throw this.failure(reportIn(body));
    if (type === 'N') this.onNotice(reportIn(body));
    return type !== 'N' && type !== 'S';
  }

  private silence(): PgtideError {
    const message = `The server at ${this.server} has sent nothing for ${formatDuration(this.patienceMs)}.`;
    return new PgtideError('unavailable', message, 'Check its host, and the network.');
  }

  private async moreInTime(): Promise<void> {
    if (!(await this.arrival(performance.now() + this.patienceMs))) throw this.silence();
  }

  private end(cause: Error): void {
    const message = `The replication connection to ${this.server} was lost: ${messageOf(cause)}.`;
    this.loss ??= new PgtideError('unavailable', message, 'Check that the server is running, and the network.');
    this.wake?.();
  }

  private failure({ C: sqlState = '', M: said, H: hint }: Report): PgtideError {
    const code = /^(08|53|57)/.test(sqlState) ? 'unavailable' : 'failed';
    return Object.assign(new PgtideError(code, `PostgreSQL at ${this.server} said: ${said}`, hint), { sqlState });
  }

  /** False if the deadline passes first. */
  private async arrival(deadline: number): Promise<boolean> {
    if (this.loss) throw this.loss;
    this.socket.resume();
    let timer: NodeJS.Timeout | undefined;
    return new Promise<boolean>((resolve) => {
      this.wake = () => resolve(true);
      timer = setTimeout(resolve, Math.min(Math.max(deadline - performance.now(), 0), 2 ** 31 - 1), false);
    }).finally(() => clearTimeout(timer));
  }

  private parseHead(): Replication['head'] {
    if (!this.head && this.received.length >= HEAD) {
      const head = Buffer.allocUnsafe(HEAD);
      this.received.read(head);
      this.head = { type: String.fromCharCode(head[0]!), length: head.readInt32BE(1) - 4 };
    }
    return this.head;
  }

  private parse(): Message | null {
    const head = this.parseHead();
    if (!head) return null;
    const partial = (this.partial ??= { body: Buffer.allocUnsafe(head.length), filled: 0 });
    partial.filled += this.received.read(partial.body.subarray(partial.filled));
    if (partial.filled < head.length) return null;
    this.head = this.partial = undefined;
    notePassing(head.length);
    return { type: head.type, body: partial.body };
  }
}
