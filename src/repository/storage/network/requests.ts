import { setTimeout as delay } from 'node:timers/promises';
import { redact } from '../../../config/secrets';
import { isPgtideError, PgtideError } from '../../../errors';
import { printable } from '../../../text/format';
import { StorageDenied, StorageFull, StorageOutage } from '../errors';

export interface RetryPolicy {
  attempts: number;
  /** How long a connection may be silent. */
  idleMs: number;
}

export const RETRY_POLICY: RetryPolicy = { attempts: 8, idleMs: 30_000 };

export interface Failure {
  /**
   * - passing: throttling, a fault of the store, or an answer that never came whole
   * - moved: a new connection will go to the right place
   * - credentials: the store does not know them, or no longer
   * - denied: it knows them, and says no
   */
  kind: 'passing' | 'moved' | 'credentials' | 'denied' | 'full' | 'lasting';
  text: string;
  hint: string;
}

export interface Connection {
  /** For messages: host and port. */
  proxy?: string;
  isClosed?: boolean;
}

export interface Service<Open extends Connection> {
  /** Reads the credentials afresh. */
  connect(idleMs: number): Promise<Open>;
  judge(error: unknown, connection: Open | undefined): Failure;
}

function errorOf({ kind, hint }: Failure, message: string): PgtideError {
  if (kind === 'full') return new StorageFull(message);
  if (kind === 'denied') return new StorageDenied(message, hint);
  return kind === 'passing' ? new StorageOutage(message, hint) : new PgtideError('unavailable', message, hint);
}

/** The way that every request to any store is retried and reported. */
export class Requests<Open extends Connection> {
  private connecting?: Promise<Open>;
  private connected?: Open;

  constructor(
    private readonly place: string,
    private readonly service: Service<Open>,
    private readonly policy = RETRY_POLICY,
  ) {}

  /** Runs `request`, again if it fails in a way that may pass. So it must be safe to repeat. */
  async ask<T>(verb: string, key: string, request: (connection: Open) => Promise<T>): Promise<T> {
    const { attempts, idleMs } = this.policy;
    const deadline = performance.now() + 3 * idleMs;
    for (let attempt = 1; ; attempt++) {
      if (this.connected?.isClosed) this.forget(this.connecting);
      const isOld = this.connected !== undefined;
      const connecting = (this.connecting ??= this.service.connect(idleMs).then((open) => (this.connected = open)));
      let connection: Open | undefined;
      try {
        connection = await connecting;
        return await request(connection);
      } catch (error) {
        if (!connection) this.forget(connecting);
        if (isPgtideError(error)) throw error;
        const failure = this.service.judge(error, connection);
        const { kind } = failure;
        // So a long-lived process follows the rotation of its credentials.
        if (kind !== 'passing') this.forget(connecting);
        const mayMend = kind === 'passing' || kind === 'moved' || (kind === 'credentials' && isOld && attempt === 1);
        if (!mayMend || attempt >= attempts || (attempt > 1 && performance.now() > deadline)) {
          const through = connection?.proxy ? ` through the proxy ${connection.proxy}` : '';
          const why = redact(failure.text.split('\n', 1)[0] ?? '').slice(0, 400);
          throw errorOf(failure, printable(`Could not ${verb} ${this.place}/${key}${through}: ${why}`));
        }
        await delay(Math.min(25 * 2 ** attempt, 5000) * (0.5 + Math.random()));
      }
    }
  }

  /** Unless another request has replaced it already. An idle connection closes by itself. */
  private forget(connecting: Promise<Open> | undefined): void {
    if (this.connecting === connecting) this.connecting = this.connected = undefined;
  }
}
