import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A private authority in `folder`, and a certificate for loopback that it has signed. Needs `openssl`. */
export function makeAuthority(folder: string) {
  const make = (more: string) =>
    execFileSync(
      'openssl',
      `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 ${more}`.split(' '),
      { cwd: folder, stdio: 'pipe' },
    );
  make('-subj /CN=authority -keyout ca.key -out ca.pem');
  make(
    '-subj /CN=localhost -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost,IP:127.0.0.1 -keyout key.pem -out cert.pem',
  );
  const [key, cert] = ['key.pem', 'cert.pem'].map((name) => readFileSync(join(folder, name)));
  return { caFile: join(folder, 'ca.pem'), server: { key, cert } };
}
