import { mkdtempSync, rmSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { SMTPServer } from 'smtp-server';
import type { EmailConfig } from '../../src/config/types';
import { pollUntil } from '../../src/system/async';
import { makeAuthority } from './tls';

export interface Mail {
  from: string;
  to: string[];
  subject: string;
  body: string;
  /** By lower-case name. */
  headers: Record<string, string>;
  /** Who logged in. */
  user?: string;
  secure: boolean;
  greeting: string;
}

export interface MailOptions {
  /** The only log-in accepted; without it, none is asked for. */
  auth?: { user: string; password: string };
  /** True means STARTTLS. Needs `openssl`, for a certificate. */
  tls?: boolean | 'starttls' | 'smtps';
  /** Recipients to turn down. */
  refuse?: string[];
  /** Answer each message's first try with 451. */
  greylist?: boolean;
}

export interface MailServer {
  /** With the user and password, if there are any. */
  url: string;
  port: number;
  caFile?: string;
  /** An `email` configuration that reaches this server. */
  config: EmailConfig;
  messages: Mail[];
  /** Those that greylisting has turned away. */
  turnedAway: Mail[];
  /** Recipients that get "later". It may be changed at any time. */
  deferred: Set<string>;
  /** The first message, past or to come, whose subject or body matches. */
  waitForMail: (pattern: RegExp | string, timeoutMs?: number) => Promise<Mail>;
  stop: () => Promise<void>;
}

function fromQuoted(text: string): Buffer {
  const bytes = text
    .replace(/=\r\n/g, '')
    .replace(/=([\dA-F]{2})/g, (_, hex) => String.fromCharCode(parseInt(hex, 16)));
  return Buffer.from(bytes, 'latin1');
}

function decodeHeader(value: string): string {
  return value
    .replace(/\?=\s+=\?/g, '?==?')
    .replace(/=\?utf-8\?([qb])\?(.*?)\?=/gi, (_, kind, text) =>
      (/b/i.test(kind) ? Buffer.from(text, 'base64') : fromQuoted(text.replaceAll('_', ' '))).toString(),
    );
}

function decodeMessage(raw: string): Pick<Mail, 'subject' | 'body' | 'headers'> {
  const split = raw.indexOf('\r\n\r\n');
  const headers: Record<string, string> = {};
  for (const line of raw.slice(0, split).split(/\r\n(?![ \t])/)) {
    const [name, ...value] = line.replaceAll('\r\n', '').split(':');
    headers[name.toLowerCase()] = decodeHeader(value.join(':').trim());
  }
  const text = raw.slice(split + 4);
  const encoding = headers['content-transfer-encoding'];
  const body =
    encoding === 'base64' ? Buffer.from(text, 'base64') : encoding === 'quoted-printable' ? fromQuoted(text) : text;
  return { subject: headers.subject ?? '', body: body.toString().replaceAll('\r\n', '\n'), headers };
}

/** A real SMTP server on loopback, which keeps what it is sent. */
export async function startMail({ auth, tls, refuse = [], greylist }: MailOptions = {}): Promise<MailServer> {
  const [messages, turnedAway]: Mail[][] = [[], []];
  const deferred = new Set<string>();
  const later = () => Object.assign(new Error('Try again later'), { responseCode: 451 });
  const folder = tls ? mkdtempSync(join(tmpdir(), 'pgtide-mail-')) : undefined;
  const server = new SMTPServer({
    ...(folder && makeAuthority(folder).server),
    secure: tls === 'smtps',
    disabledCommands: [...(tls ? [] : ['STARTTLS']), ...(auth ? [] : ['AUTH'])],
    allowInsecureAuth: !tls,
    disableReverseLookup: true,
    closeTimeout: 100,
    onAuth({ username, password }, _, done) {
      if (username === auth?.user && password === auth?.password) done(null, { user: username });
      else done(new Error(`No entry for ${username} with ${password}`));
    },
    onRcptTo({ address }, _, done) {
      done(refuse.includes(address) ? new Error('No such mailbox') : deferred.has(address) ? later() : null);
    },
    onData(stream, { envelope, user, secure, hostNameAppearsAs: greeting }, done) {
      const [from, to] = [envelope.mailFrom.address, envelope.rcptTo.map(({ address }) => address)];
      buffer(stream).then((raw) => {
        const mail = { from, to, user: user || undefined, secure, greeting, ...decodeMessage(raw.toString()) };
        const isNew =
          greylist && turnedAway.every(({ headers }) => headers['message-id'] !== mail.headers['message-id']);
        (isNew ? turnedAway : messages).push(mail);
        done(isNew ? later() : null);
      }, done);
    },
  });
  // A client that hangs up, as on a certificate that it does not trust, is not the server's failure.
  server.on('error', () => undefined);
  await new Promise<void>((resolve) => server.listen(0, '127.0.0.1', resolve));

  const { port } = server.server.address() as AddressInfo;
  const login = auth ? `${encodeURIComponent(auth.user)}:${encodeURIComponent(auth.password)}@` : '';
  const url = `${tls === 'smtps' ? 'smtps' : 'smtp'}://${login}127.0.0.1:${port}`;
  const caFile = folder && join(folder, 'ca.pem');
  return {
    url,
    port,
    caFile,
    config: { url, caFile, from: 'pgtide@example.com', to: ['dba@example.com'] },
    messages,
    turnedAway,
    deferred,
    async waitForMail(pattern, timeoutMs = 60_000) {
      const fits = (text: string) => (typeof pattern === 'string' ? text.includes(pattern) : text.search(pattern) >= 0);
      const probe = () => messages.find(({ subject, body }) => fits(`${subject}\n${body}`) || fits(subject));
      const found = await pollUntil(probe, { timeoutMs });
      if (found) return found;
      throw new Error(
        `No mail matched ${pattern}. Subjects: ${JSON.stringify(messages.map(({ subject }) => subject))}`,
      );
    },
    async stop() {
      await new Promise<void>((resolve) => server.close(resolve));
      if (folder) rmSync(folder, { recursive: true, force: true });
    },
  };
}
