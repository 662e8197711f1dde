// A real server of each kind of store, on loopback.
import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { createConnection } from 'node:net';
import type { RepositoryConfig } from '../../src/config/types';
import { freePort } from '../../src/system/ports';
import { asServerUser, giveToServerUser, scratchFolder } from './scratch';
import { obtainProgram } from './store-programs';
import { waitFor } from './wait';

export interface TestStore {
  endpoint: string;
  /** Its own folder, which the user that test servers run as can read. */
  root: string;
  /** A repository in it, reached directly or through a proxy's `endpoint`. */
  repository(prefix?: string, endpoint?: string): RepositoryConfig;
  /** The same, as flags. */
  flags(prefix?: string, endpoint?: string): string[];
  stop(): Promise<void>;
}

export const SSHD = '/usr/sbin/sshd';

/** Starts a server, and waits until its port takes connections. Gives the function that ends it and removes `root`. */
export async function startServer(root: string, port: number, program: string, args: string[], options = {}) {
  const child = spawn(program, args, { cwd: root, stdio: ['ignore', 'ignore', 'pipe'], ...options });
  let said = '';
  child.stderr.on('data', (text) => (said = (said + text).slice(-2000)));
  const exited = once(child, 'exit');
  const stop = async () => {
    child.kill('SIGKILL');
    await exited;
    child.stderr.destroy();
    rmSync(root, { recursive: true, force: true, maxRetries: 5 });
  };
  const listens = async () => {
    const socket = createConnection(port, '127.0.0.1');
    return once(socket, 'connect').then(() => !!socket.destroy());
  };
  await waitFor(`${program} to listen`, listens).catch(async (error) => {
    await stop();
    throw new Error(`${error.message}\n${said}`);
  });
  return stop;
}

export function secretFile(root: string, name: string, text: string): string {
  writeFileSync(join(root, name), text, { mode: 0o600 });
  giveToServerUser(join(root, name));
  return join(root, name);
}

/** Azurite, with the account "pgtide" and one empty container. `more` are further arguments. */
export async function startAzure(...more: string[]) {
  const [program, root, port] = [await obtainProgram('azurite'), scratchFolder(), await freePort()];
  const key = randomBytes(64).toString('base64');
  const args = ['--blobHost', '127.0.0.1', '--blobPort', String(port), '--inMemoryPersistence', '--disableTelemetry'];
  const stop = await startServer(
    root,
    port,
    process.execPath,
    [program, ...args, '--silent', '--skipApiVersionCheck', ...more],
    {
      env: { AZURITE_ACCOUNTS: `pgtide:${key}` },
    },
  );
  const endpoint = `http://127.0.0.1:${port}`;
  const { ContainerClient, ContainerSASPermissions, StorageSharedKeyCredential } = await import('@azure/storage-blob');
  const container = new ContainerClient(`${endpoint}/pgtide/backups`, new StorageSharedKeyCredential('pgtide', key));
  await container.create();
  const credentialsFile = secretFile(root, 'key', `${key}\n`);
  return {
    endpoint,
    root,
    stop,
    key,
    container,
    /** A SAS for the container, with these permissions. */
    async sas(letters: string) {
      const options = {
        permissions: ContainerSASPermissions.parse(letters),
        expiresOn: new Date(Date.now() + 3600_000),
      };
      return new URL(await container.generateSasUrl(options)).search.slice(1);
    },
    repository: (prefix = 'pgtide', through = endpoint) => ({
      place: `azure://backups/${prefix}`,
      azure: { endpoint: `${through}/pgtide`, credentialsFile },
    }),
    flags: (prefix = 'pgtide', through = endpoint) => [
      ...['--repository', `azure://backups/${prefix}`, '--azure-endpoint', `${through}/pgtide`],
      ...['--azure-credentials', credentialsFile],
    ],
  };
}

/** fake-gcs-server with one empty bucket. It asks for no credentials. */
export async function startGcs(): Promise<TestStore> {
  const [program, root, port] = [await obtainProgram('fake-gcs-server'), scratchFolder(), await freePort()];
  const args = [
    '-scheme',
    'http',
    '-host',
    '127.0.0.1',
    '-port',
    String(port),
    '-backend',
    'memory',
    '-log-level',
    'error',
  ];
  const stop = await startServer(root, port, program, args);
  const endpoint = `http://127.0.0.1:${port}`;
  await (await fetch(`${endpoint}/storage/v1/b`, { method: 'POST', body: '{"name":"backups"}' })).text();
  return {
    endpoint,
    root,
    stop,
    repository: (prefix = 'pgtide', through = endpoint) => ({
      place: `gs://backups/${prefix}`,
      gcs: { endpoint: through },
    }),
    flags: (prefix = 'pgtide', through = endpoint) => [
      '--repository',
      `gs://backups/${prefix}`,
      '--gcs-endpoint',
      through,
    ],
  };
}

export function makeSshKey(root: string, name: string, type = 'ed25519', passphrase = '') {
  const file = join(root, name);
  execFileSync('ssh-keygen', ['-q', '-t', type, '-N', passphrase, '-C', name, '-f', file]);
  giveToServerUser(file);
  const fingerprint = execFileSync('ssh-keygen', ['-lf', `${file}.pub`], { encoding: 'utf8' }).split(' ')[1];
  return { file, fingerprint, line: readFileSync(`${file}.pub`, 'utf8') };
}

/** OpenSSH, run as the user that test servers run as. It lets only that user in, and only to SFTP. */
export async function startSftp(sftpArguments = '') {
  const [root, port] = [scratchFolder(), await freePort()];
  const [host, second, login] = [
    makeSshKey(root, 'host'),
    makeSshKey(root, 'second', 'ecdsa'),
    makeSshKey(root, 'login'),
  ];
  const { uid = userInfo().uid } = asServerUser;
  const user = execFileSync('id', ['-nu', String(uid)], { encoding: 'utf8' }).trim();
  const authorizedKeys = secretFile(root, 'authorized_keys', login.line);
  const settings = [
    `ListenAddress 127.0.0.1:${port}`,
    `HostKey ${host.file}`,
    `HostKey ${second.file}`,
    `AuthorizedKeysFile ${authorizedKeys}`,
    `Subsystem sftp internal-sftp ${sftpArguments}`,
    `ForceCommand internal-sftp ${sftpArguments}`,
    ...['PidFile none', 'StrictModes no', 'UsePAM no', 'PasswordAuthentication no', 'DisableForwarding yes'],
  ];
  const config = secretFile(root, 'sshd_config', `${settings.join('\n')}\n`);
  const folder = join(root, 'data');
  mkdirSync(folder);
  giveToServerUser(folder);
  const stop = await startServer(root, port, SSHD, ['-D', '-e', '-f', config], asServerUser);
  const endpoint = `sftp://127.0.0.1:${port}`;
  const placeOf = (prefix: string, through: string) => `sftp://${user}@${new URL(through).host}${join(folder, prefix)}`;
  return {
    endpoint,
    root,
    stop,
    folder,
    authorizedKeys,
    hostKeys: [host, second],
    repository: (prefix = 'pgtide', through = endpoint) => ({
      place: placeOf(prefix, through),
      sftp: { keyFile: login.file, hostKey: host.fingerprint },
    }),
    flags: (prefix = 'pgtide', through = endpoint) => [
      ...['--repository', placeOf(prefix, through), '--sftp-key', login.file],
      ...['--sftp-host-key', host.fingerprint],
    ],
  };
}
