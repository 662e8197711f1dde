import { connect, type Socket } from 'node:net';
import { Client, type SFTPWrapper } from 'ssh2';
import type { SftpAddress } from '../../../config/stores';
import type { StoreSettings } from '../../../config/types';
import { messageOf } from '../../../errors';
import type { Connection, Failure, Service } from '../network/requests';
import { hostKeysOf } from './host-keys';
import { loginsOf } from './login';

/** The statuses of SFTP's version 3. FAILURE stands for all that has none of its own, such as a full disk. */
export const STATUS = { end: 1, noSuchFile: 2, denied: 3, failure: 4, invalid: 5, unsupported: 8 } as const;

export function hasStatus(error: unknown, ...statuses: number[]): boolean {
  return statuses.includes((error as { code?: number }).code ?? NaN);
}

export class DiskFull extends Error {}

type Done<T> = (error: Error | null | undefined, value: T) => void;

/**
 * One SSH connection. It keeps the process alive only while a request waits, and closes after `idleMs` without an answer.
 * The socket's own silence would not do, since a server whose disk hangs still sends keep-alives.
 */
export class Session implements Connection {
  isClosed = false;
  private sftp!: SFTPWrapper;
  private readonly waiting = new Set<(error: Error) => void>();

  /** How many uploads have a file open here. Their pieces may come far apart. */
  uploads = 0;
  private readonly silence: NodeJS.Timeout;

  private constructor(
    private readonly socket: Socket,
    idleMs: number,
  ) {
    const giveUp = (): void => {
      if (this.waiting.size > 0 || this.uploads === 0) this.close(new Error(`no answer for ${idleMs / 1000} s`));
      else this.silence.refresh();
    };
    this.silence = setTimeout(giveUp, idleMs).unref();
  }

  static async open(address: SftpAddress, settings: StoreSettings['sftp'], idleMs: number): Promise<Session> {
    const { host, port, user: username } = address;
    const [{ algorithms, refusalOf }, logins] = [hostKeysOf(address, settings), loginsOf(username, settings)];
    const socket = connect({ host, port, noDelay: true });
    const [session, client] = [new Session(socket, idleMs), new Client()];
    const hostVerifier = (key: Buffer): boolean => {
      const refusal = refusalOf(key);
      if (refusal) session.close(refusal);
      return !refusal;
    };
    const closed = (): void => session.close(new Error('the server closed the connection'));
    client
      .on('error', (error) => session.close(error))
      .on('end', closed)
      .on('close', closed);
    client.on('change password', () => session.close(Object.assign(new Error(), { level: 'client-authentication' })));
    await session.call<void>((_, done) => {
      client.on('ready', () => done(null));
      const authHandler = [{ type: 'none' as const, username }, ...logins];
      client.connect({
        sock: socket,
        username,
        hostVerifier,
        authHandler,
        algorithms: { serverHostKey: algorithms },
        readyTimeout: 0,
      });
    });
    session.sftp = await session
      .call<SFTPWrapper>((_, done) => client.sftp(done))
      .catch((error: Error) => {
        session.close(error);
        throw error;
      });
    session.sftp
      .on('error', (error: Error) => session.close(error))
      .on('end', closed)
      .on('close', closed);
    return session;
  }

  /** Sends one request. Any number may wait at once. */
  call<T>(send: (sftp: SFTPWrapper, done: Done<T>) => void): Promise<T> {
    let fail: (error: Error) => void;
    return new Promise<T>((resolve, reject) => {
      if (this.isClosed) throw new Error('the connection is closed');
      if (this.waiting.size === 0) this.silence.refresh();
      this.waiting.add((fail = reject));
      this.socket.ref();
      send(this.sftp, (error, value) => (error ? reject(error) : resolve(value)));
    }).finally(() => {
      this.waiting.delete(fail);
      if (!this.isClosed) this.silence.refresh();
      if (this.waiting.size === 0) this.socket.unref();
    });
  }

  /** As `call`, for one of OpenSSH's extensions. Null where the server lacks it. */
  extension<T>(send: (sftp: SFTPWrapper, done: Done<T>) => void): Promise<T | null> {
    return this.call(send).catch((error: unknown) => {
      if (hasStatus(error, STATUS.unsupported) || /does not support/.test(messageOf(error))) return null;
      throw error;
    });
  }

  private close(error: Error): void {
    this.isClosed = true;
    clearTimeout(this.silence);
    for (const fail of this.waiting) fail(error);
    this.socket.destroy();
  }
}

export class SftpService implements Service<Session> {
  constructor(
    private readonly address: SftpAddress,
    private readonly settings: StoreSettings['sftp'],
  ) {}

  connect(idleMs: number): Promise<Session> {
    return Session.open(this.address, this.settings, idleMs);
  }

  judge(error: unknown): Failure {
    const { user, host } = this.address;
    const { level, code } = error as { level?: string; code?: unknown };
    const text = messageOf(error);
    if (error instanceof DiskFull) return { kind: 'full', text, hint: '' };
    if (level === 'client-authentication') {
      const { keyFile, password } = this.settings ?? {};
      const hint =
        password && !keyFile
          ? `Check the password of ${user}, and that it has not expired.`
          : `Put the public half of ${keyFile ?? 'a key, which --sftp-key FILE names,'} into the authorized_keys of ${user} on ${host}. PostgreSQL, which archives the WAL, does not see your ssh-agent or ~/.ssh/config.`;
      return { kind: 'lasting', text: `the server does not let ${user} in`, hint };
    }
    const hint = `Check that the folder on ${host} belongs to ${user}, and that its disk is mounted, healthy and not full.`;
    if (hasStatus(error, STATUS.denied)) return { kind: 'denied', text, hint };
    if (typeof code === 'number') return { kind: code === STATUS.failure ? 'passing' : 'lasting', text, hint };
    if (level === 'handshake')
      return { kind: 'lasting', text, hint: 'The server needs a host key and ciphers that are current.' };
    if (/subsystem|Packet length/.test(text))
      return {
        kind: 'lasting',
        text,
        hint: `Check that the server offers SFTP, and that the shell of ${user} prints nothing.`,
      };
    return { kind: 'passing', text, hint: 'Check the host and the port, and that the server is up.' };
  }
}
