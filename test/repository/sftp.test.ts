import { execFileSync } from 'node:child_process';
import { appendFileSync, chmodSync, existsSync, readFileSync, renameSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { NetworkStorage } from '../../src/repository/storage/network/storage';
import { SftpDriver } from '../../src/repository/storage/sftp/driver';
import { MARKER } from '../../src/repository/storage/storage';
import { startTcpProxy } from '../support/proxy';
import { makeSshKey, secretFile, SSHD, startSftp } from '../support/stores';
import { describeIfTool } from '../support/tools';
import { askInProcess } from './identities';

describeIfTool(SSHD)('SFTP', () => {
  let server, name;
  const open = (more = {}, { place, sftp } = server.repository('p'), policy = { attempts: 2, idleMs: 30_000 }) =>
    new NetworkStorage(new SftpDriver({ place, sftp: { ...sftp, ...more } }, 'main', policy));
  const knowing = (...lines) => ({
    hostKey: undefined,
    knownHostsFile: secretFile(server.root, 'known_hosts', lines.join('')),
  });

  beforeAll(async () => {
    server = await startSftp();
    name = `[127.0.0.1]:${new URL(server.endpoint).port}`;
    await open().prepare();
    await open().create(MARKER, Buffer.from('{}'));
  });
  afterAll(() => server.stop());

  test('a host key that is unknown, changed or revoked is refused, with its fingerprint as OpenSSH prints it', async () => {
    const [[host], stranger] = [server.hostKeys, makeSshKey(server.root, 'stranger')];
    for (const [settings, why] of [
      [() => knowing(`other.example.com ${host.line}`, `127.0.0.1 ${host.line}`), 'is not known here'],
      [() => knowing(`*,!${name} ${host.line}`), 'is not known here'],
      [() => knowing(`${name} ${stranger.line}`), 'is not as it is in'],
      [() => knowing(`${name} ${host.line}`, `@revoked * ${host.line}`), 'is revoked'],
      [() => ({ hostKey: stranger.fingerprint }), 'is not the one in sftp.hostKey'],
    ])
      await expect(open(settings()).hasMarker()).rejects.toThrow(`${host.fingerprint}, which ${why}`);
  });

  test("known_hosts may be hashed, and may know only the server's second key", async () => {
    const settings = knowing(`# Ours\n${name} ${server.hostKeys[1].line}`);
    execFileSync('ssh-keygen', ['-Hf', settings.knownHostsFile], { stdio: 'ignore' });
    expect(readFileSync(settings.knownHostsFile, 'utf8')).not.toContain('127.0.0.1');
    expect(await open(settings).hasMarker()).toBe(true);
  });

  test('a key may have a passphrase, and one that the server does not know is reported as such', async () => {
    const { file: keyFile, line } = makeSshKey(server.root, 'locked', 'rsa', 'hunter2');
    await expect(open({ keyFile }).hasMarker()).rejects.toMatchObject({
      code: 'config',
      hint: expect.stringContaining('passphrase'),
    });
    await expect(open({ keyFile: `${keyFile}.pub` }).hasMarker()).rejects.toThrow('public half');
    await expect(open({ keyFile, password: 'hunter2' }).hasMarker()).rejects.toThrow(/does not let \S+ in/);
    appendFileSync(server.authorizedKeys, line);
    expect(await open({ keyFile, password: 'hunter2' }).hasMarker()).toBe(true);
  });

  test('without settings it takes what is in ~/.ssh, and lets the process end', async () => {
    const { place, sftp } = server.repository('p');
    execFileSync('install', ['-D', sftp.keyFile, join(server.root, '.ssh/id_ed25519')]);
    secretFile(server.root, '.ssh/known_hosts', `${name} ${server.hostKeys[0].line}`);
    expect(await askInProcess('sftp', { place }, { HOME: server.root })).toBe('true');
  });

  test('a disk that is unmounted on the server is an outage, and its folder is not made again', async () => {
    const [storage, folder] = [open(), join(server.folder, 'p')];
    await storage.create('wal/a', Buffer.from('a'));
    expect([statSync(join(folder, 'main')).mode & 0o777, statSync(join(folder, 'main/wal/a')).mode & 0o777]).toEqual([
      0o700, 0o600,
    ]);
    renameSync(folder, `${folder}.away`);
    for (const call of [
      () => storage.create('wal/b', Buffer.from('b')),
      () => storage.list('wal/'),
      () => storage.read('wal/a'),
    ])
      await expect(call()).rejects.toMatchObject({ isOutage: true });
    expect(existsSync(folder)).toBe(false);
    renameSync(`${folder}.away`, folder);
  });

  test('neither a closed folder nor a silent server is taken for absence', async () => {
    await open().create('closed/a', Buffer.from('a'));
    chmodSync(join(server.folder, 'p/main/closed'), 0o600);
    for (const call of [() => open().read('closed/a'), () => open().list('closed/')])
      await expect(call()).rejects.toThrow('Permission denied');
    chmodSync(join(server.folder, 'p/main/closed'), 0o700);

    const proxy = Object.assign(await startTcpProxy(server.endpoint), { isSilent: true });
    const silent = open({}, server.repository('p', proxy.endpoint), { attempts: 1, idleMs: 200 });
    await expect(silent.read('absent').finally(proxy.stop)).rejects.toThrow('no answer');
  });
});
