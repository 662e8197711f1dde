import { readFile } from 'node:fs/promises';
import { rootCertificates } from 'node:tls';
import { createTransport } from 'nodemailer';
import { isLoopback } from '../config/loopback';
import { readSecret } from '../config/secrets';
import type { EmailConfig } from '../config/types';
import { hasCode, messageOf, PgtideError } from '../errors';
import { printable } from '../text/format';
import type { Notice } from './notice';
import { credentialsOf, secretUrl } from './url';

const TIMEOUTS = { dnsTimeout: 10_000, connectionTimeout: 10_000, greetingTimeout: 10_000, socketTimeout: 20_000 };

/** Not worth another try, which would repeat the message for those who got it. */
export class PartlyDelivered extends PgtideError {
  constructor(refused: string) {
    super('failed', `The mail server refused ${refused}; the other recipients got the message.`, 'Check email.to.');
  }
}

export interface MailRoute {
  host: string;
  port: number;
  /** TLS from the first byte. */
  secure: boolean;
  requireTLS: boolean;
  ignoreTLS: boolean;
  auth?: { user: string; pass: string };
}

/** How to reach the server. A password leaves this machine only under TLS with a verified certificate. */
export function mailRoute(email: EmailConfig): MailRoute {
  const url = secretUrl(email.url, 'email.url', 'smtp');
  if (url.search || url.hash || url.pathname.length > 1) {
    const hint = 'Write smtp://user@host:port or smtps://user@host:port, and give the password as email.password.';
    throw new PgtideError('config', 'email.url has something after its host and port.', hint);
  }
  const { user, password } = credentialsOf(url);
  const pass = email.password === undefined ? password : readSecret(email.password);
  if (Boolean(user) !== Boolean(pass)) {
    const hint = 'Write the user in email.url, as smtp://user@host:port, and the password in email.password.';
    throw new PgtideError('config', `The mail server's ${user ? 'password' : 'user'} is missing.`, hint);
  }
  const host = url.hostname.replace(/^\[(.*)\]$/, '$1');
  const secure = url.protocol === 'smtps:' || url.port === '465';
  const local = isLoopback(host);
  return {
    host,
    port: Number(url.port) || (secure ? 465 : user ? 587 : 25),
    secure,
    requireTLS: !secure && (email.caFile !== undefined || (user !== '' && !local)),
    // A local relay's certificate is mostly self-signed, and protects nothing on loopback.
    ignoreTLS: !secure && local && user === '' && email.caFile === undefined,
    auth: user ? { user, pass } : undefined,
  };
}

async function authorities(caFile: string): Promise<string[]> {
  try {
    return [...rootCertificates, await readFile(caFile, 'utf8')];
  } catch (error) {
    throw new PgtideError('config', `Could not read email.caFile: ${messageOf(error)}`, 'Check its path and rights.');
  }
}

function hintFor(error: unknown): string {
  if (hasCode(error, 'EAUTH')) return 'Check the user in email.url, and the password.';
  if (hasCode(error, 'EENVELOPE')) return 'Check email.from and email.to, and whether the server needs a log-in.';
  if (/certificate/i.test(messageOf(error))) return "To trust the server's own authority, set email.caFile.";
  if (hasCode(error, 'ETLS')) return 'The server must offer STARTTLS, or be reached by smtps://.';
  return 'Check email.url (smtps:// for port 465, else smtp://), then try `pgtide check --email`.';
}

function mailError(error: unknown, { host, port, auth }: MailRoute): PgtideError {
  const { responseCode = 0 } = error as { responseCode?: number };
  // A server may quote the log-in that it refuses.
  const said = hasCode(error, 'EAUTH') ? `the log-in was refused (${responseCode})` : printable(messageOf(error));
  const reason = auth ? said.replaceAll(auth.pass, '***') : said;
  const code = responseCode >= 500 ? 'failed' : 'unavailable';
  return new PgtideError(code, `Could not send email through ${host}:${port}: ${reason}`, hintFor(error));
}

export async function sendEmail(email: EmailConfig, notice: Notice): Promise<void> {
  const route = mailRoute(email);
  const tls = email.caFile === undefined ? undefined : { ca: await authorities(email.caFile) };
  const transport = createTransport({ ...route, ...TIMEOUTS, tls });
  const { rejected } = await transport
    .sendMail({
      from: email.from,
      to: email.to,
      subject: printable(notice.subject),
      text: notice.body.replace(/[^\t\r\n]+/g, printable),
      headers: {
        'Auto-Submitted': 'auto-generated',
        'X-Pgtide-Kind': printable(notice.kind),
        'X-Pgtide-Severity': notice.severity,
        'X-Pgtide-Cluster': printable(notice.cluster),
      },
    })
    .catch((error: unknown) => {
      throw mailError(error, route);
    })
    .finally(() => transport.close());
  if (rejected.length > 0) throw new PartlyDelivered(rejected.join(', '));
}
