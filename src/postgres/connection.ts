import { Socket } from 'node:net';
import { pipeline } from 'node:stream/promises';
import { Client, type ClientConfig } from 'pg';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import { hasCode, messageOf, PgtideError } from '../errors';

// Any of these could end a backup's connection, or hold up a step. Each exists only from some version on.
const TIMEOUTS = [
  'statement_timeout',
  'lock_timeout',
  'idle_in_transaction_session_timeout',
  'idle_session_timeout',
  'transaction_timeout',
  'max_parallel_workers_per_gather',
];

/**
 * Options for a database whose name is not UTF-8, which is all that the driver can send. A stand-in of the same length
 * is replaced in the start-up packet, so this works only without TLS.
 */
export function byRawName(bytes: Buffer): Pick<ClientConfig, 'database' | 'stream'> {
  const database = '?'.repeat(bytes.length);
  const stream = (): Socket => {
    const socket = new Socket();
    const write = socket.write.bind(socket);
    const patched = (packet: Buffer, ...rest: unknown[]): boolean => {
      socket.write = write;
      bytes.copy(packet, packet.indexOf(`\0database\0${database}\0`) + '\0database\0'.length);
      return write(packet, ...(rest as []));
    };
    // Connecting resets the method.
    socket.once('connect', () => (socket.write = patched));
    return socket;
  };
  return { database, stream };
}

export function connectionFailure(client: Client, error: unknown): PgtideError & { sqlState: string } {
  const { code: sqlState = '', detail } = error as { code?: string; detail?: string };
  const denied = /^(28|3D|42)/.test(sqlState) || /password|certificate|SSL/i.test(messageOf(error));
  const failure = new PgtideError(
    denied ? 'refused' : 'unavailable',
    `Could not connect to PostgreSQL at ${client.host}:${client.port} as ${client.user}: ${messageOf(error)}${detail ? `. ${detail}` : ''}`,
    denied
      ? 'Check "url" and "password" in the configuration, and pg_hba.conf. For TLS, add ?sslmode=require to the URL.'
      : 'Check that the server is running, and "url" in the configuration.',
  );
  return Object.assign(failure, { sqlState });
}

/** One connection to a server. A connection error keeps the server's SQLSTATE as `sqlState`. */
export class Connection {
  private readonly ended = new AbortController();
  /** Aborted once the connection is gone. */
  readonly lost = this.ended.signal;

  private constructor(private readonly client: Client) {
    client.on('error', (error) => this.ended.abort(error)).on('end', () => this.ended.abort());
  }

  static async open(config: ClientConfig): Promise<Connection> {
    const client = new Client({
      application_name: 'pgtide',
      connectionTimeoutMillis: 15_000,
      keepAlive: true,
      ...config,
    });
    const connection = new Connection(client);
    try {
      await client.connect();
      await client.query(
        `SELECT pg_catalog.set_config('search_path', 'pg_catalog', false);
         SET synchronous_commit = local;
         SELECT set_config(name, '0', false) FROM unnest('{${TIMEOUTS.join(',')}}'::text[]) name
         WHERE current_setting(name, true) IS NOT NULL`,
      );
      return connection;
    } catch (error) {
      await connection.close();
      throw connectionFailure(client, error);
    }
  }

  async rows<Row>(sql: string, values?: unknown[]): Promise<Row[]> {
    try {
      return (await this.client.query(sql, values)).rows as Row[];
    } catch (error) {
      if (!hasCode(error, '42501')) throw error;
      const refusal = new PgtideError(
        'refused',
        `PostgreSQL refused the role ${this.client.user}: ${messageOf(error)}.`,
        '"pgtide check" prints the GRANT statements that it needs.',
      );
      throw Object.assign(refusal, { cause: error });
    }
  }

  /** For a query that always gives one row. */
  async row<Row>(sql: string, values?: unknown[]): Promise<Row> {
    return (await this.rows<Row>(sql, values))[0] as Row;
  }

  async value<Value>(expression: string, values?: unknown[]): Promise<Value> {
    return (await this.row<{ value: Value }>(`SELECT ${expression} AS value`, values)).value;
  }

  /** Runs a `COPY … FROM STDIN`. */
  async copyIn(sql: string, source: NodeJS.ReadableStream): Promise<void> {
    await pipeline(source, this.client.query(copyFrom(sql)));
  }

  /** Runs a `COPY … TO STDOUT`, and gives the number of rows. */
  async copyOut(sql: string, write: (chunk: Buffer) => Promise<unknown>): Promise<number> {
    const stream = this.client.query(copyTo(sql));
    for await (const chunk of stream) await write(chunk as Buffer);
    return stream.rowCount;
  }

  /** Settings that the role may not see are left out. */
  async settings(names: string[]): Promise<Record<string, string | undefined>> {
    const sql = 'SELECT name, setting FROM pg_settings WHERE name = ANY($1)';
    const rows = await this.rows<{ name: string; setting: string }>(sql, [names]);
    return Object.fromEntries(rows.map(({ name, setting }) => [name, setting]));
  }

  async close(): Promise<void> {
    await this.client.end().catch(() => undefined);
  }

  /** Runs `work`, then closes. An abort closes at once, which fails the query in flight. */
  async use<T>(work: (connection: Connection) => Promise<T>, signal?: AbortSignal): Promise<T> {
    const close = (): void => void this.close();
    signal?.addEventListener('abort', close);
    try {
      return await work(this);
    } finally {
      signal?.removeEventListener('abort', close);
      await this.close();
    }
  }
}

/** As `Connection.use`, for a connection that is still being made. */
export async function withConnection<T>(
  connecting: Promise<Connection>,
  work: (connection: Connection) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  return (await connecting).use(work, signal);
}

/** SQL for the server's clock as a `Moment`. */
export const SERVER_NOW = '(extract(epoch FROM clock_timestamp()) * 1000000)::int8::float8';

/** The server has text that it cannot send as UTF-8, which is all that the driver reads. */
export function isUnconvertible(error: unknown): boolean {
  return hasCode(error, '22021', '22P05');
}
