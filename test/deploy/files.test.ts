import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { loadConfig } from '../../src/config/load';
import { testIfTool } from '../support/tools';

const ROOT = join(__dirname, '../..');
const read = (path: string) => readFileSync(join(ROOT, path), 'utf8');

interface Service {
  image?: string;
  ports?: string[];
  volumes?: string[];
  environment?: Record<string, string>;
  healthcheck?: object;
  restart?: string;
  depends_on?: Record<string, { condition: string }>;
}

const services: Record<string, Service> = parse(read('docker-compose.yml'), { merge: true }).services;
const all = Object.values(services);

describe('the compose file', () => {
  const plugin = spawnSync('docker', ['compose', 'version']).status === 0;
  const [program, ...prefix] = plugin ? ['docker', 'compose'] : ['docker-compose'];

  testIfTool(program)('is accepted by Compose, which refuses a misspelt copy', () => {
    const check = (input: string) =>
      spawnSync(program, [...prefix, '--file', '-', 'config', '--quiet'], { cwd: ROOT, input, encoding: 'utf8' });
    expect(check(read('docker-compose.yml'))).toMatchObject({ status: 0 });
    expect(check(read('docker-compose.yml').replace('shm_size', 'shm_sise')).stderr).toContain('shm_sise');
  });

  test('publishes on loopback only, pins its images and holds no password', () => {
    expect(all.flatMap(({ ports = [] }) => ports.map((port) => port.split(':')[0]))).toEqual(
      Array(6).fill('127.0.0.1'),
    );
    expect(all.filter(({ image }) => image && !/:v?\d/.test(image))).toEqual([]);
    expect(all.flatMap(({ environment = {} }) => Object.keys(environment)).join()).not.toMatch(
      /PASS(?!WORD_FILE)|PWD|TOKEN|AUTH/,
    );
  });

  test('waits only for what can happen, and mounts only what exists', () => {
    for (const [name, { condition }] of all.flatMap(({ depends_on = {} }) => Object.entries(depends_on))) {
      if (condition === 'service_healthy') expect(services[name]).toHaveProperty('healthcheck');
      if (condition === 'service_completed_successfully') expect(services[name]).not.toHaveProperty('restart');
    }
    const sources = all.flatMap(({ volumes = [] }) => volumes.map((volume) => volume.split(':')[0]));
    expect(sources.filter((source) => source.startsWith('.') && !existsSync(join(ROOT, source)))).toEqual([]);
  });

  test("agrees with the image and with pgtide's configuration", () => {
    const { state, page, temporal, email, clusters } = loadConfig(join(ROOT, 'deploy/docker/pgtide.yaml'));
    const { pgdata, repository } = clusters.main;
    expect(read('Dockerfile')).toContain(`PGDATA=${pgdata} `);
    expect(read('Dockerfile')).toContain(`BACKUPS=${repository.place}\n`);
    const mounts = services.pgtide.volumes!.map((volume) => volume.split(':')[1]);
    expect(mounts).toEqual([join(pgdata!, '..'), repository.place, '/etc/pgtide', state]);
    expect(services.pgtide.ports![0]).toMatch(new RegExp(`:${page!.port}$`));
    expect(services['temporal-ui'].ports![0]).toBe(`${new URL(temporal.ui!).host}:8080`);
    expect(services['temporal-namespace'].environment!.TEMPORAL_ADDRESS).toBe(temporal.address);
    expect(services).toHaveProperty(new URL(email!.url as string).hostname);
  });
});

test('the Dockerfile copies only what exists and is let into the build', () => {
  const sources = [...read('Dockerfile').matchAll(/^COPY (?!--from)(?:--\S+ )*(.+) \S+$/gm)].flatMap(([, paths]) =>
    paths.split(' '),
  );
  const allowed = [...read('.dockerignore').matchAll(/^!(.+)$/gm)].map(([, path]) => path);
  const isCopied = (path: string) => existsSync(join(ROOT, path)) && allowed.some((start) => path.startsWith(start));
  expect(sources).toContain('src');
  expect(sources.filter((path) => !isCopied(path))).toEqual([]);
});

testIfTool('shellcheck')('the entry scripts are sound POSIX shell', () => {
  const scripts = ['cluster', 'backup-host', 'temporal'].map((name) => `deploy/docker/${name}.sh`);
  expect(execFileSync('shellcheck', scripts, { cwd: ROOT, encoding: 'utf8' })).toBe('');
});

testIfTool('systemd-analyze')('the systemd unit is valid, and a stop signals pgtide alone', () => {
  const unit = join(ROOT, 'deploy/pgtide.service');
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', unit], { encoding: 'utf8' });
  // An unknown key is only a warning. Those about the machine's other units are none of ours.
  expect({ status, said: stderr.split('\n').filter((line) => line.includes('pgtide')) }).toEqual({
    status: 0,
    said: [],
  });
  expect(read('deploy/pgtide.service')).toMatch(/^KillMode=process$/m);
});
