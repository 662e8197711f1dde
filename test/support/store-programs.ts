import { join } from 'node:path';
import { findCached } from '../../src/system/cache';
import { run } from '../../src/system/run';
import { fillCache } from '../../src/tools/cache';

/** It compiles much sooner, and is still far from the slowest part of any test. */
const UNOPTIMISED = ['-gcflags=all=-N -l -dwarf=false', '-ldflags=-s -w'];

const withGo = (module: string) => (folder: string) =>
  run('go', ['install', ...UNOPTIMISED, module], {
    env: { ...process.env, GOBIN: join(folder, 'bin'), CGO_ENABLED: '0' },
  });

const PROGRAMS = {
  versitygw: { version: '1.8.0', install: withGo('github.com/versity/versitygw/cmd/versitygw@v1.8.0') },
  'fake-gcs-server': { version: '1.56.1', install: withGo('github.com/fsouza/fake-gcs-server@v1.56.1') },
  rclone: {
    version: '1.73.3',
    install: (folder: string) =>
      run('micromamba', [
        'create',
        '-qy',
        '-p',
        folder,
        '-c',
        'conda-forge',
        '--override-channels',
        '--always-copy',
        'rclone=1.73.3',
      ]),
  },
  // The last release that runs on Node 20.
  azurite: {
    version: '3.35.0',
    path: 'node_modules/azurite/dist/src/blob/main.js',
    install: (folder: string) =>
      run('npm', ['install', '--prefix', folder, '--ignore-scripts', '--no-audit', '--no-fund', 'azurite@3.35.0']),
  },
};

export type StoreProgram = keyof typeof PROGRAMS;

/** The first use installs it into the cache, which can take minutes. */
export async function obtainProgram(name: StoreProgram): Promise<string> {
  const { version, install, path } = { path: `bin/${name}`, ...PROGRAMS[name] };
  const entry = `${name}-${version}`;
  const fill = (scratch: string) => install(join(scratch, name)).then(() => join(scratch, name));
  return join((await findCached(entry)) ?? (await fillCache(entry, fill)), path);
}
