import { existsSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Result, Site } from '../support/pgtide';
import { freePort, type TestServer } from '../support/postgres';
import type { Plan } from './compare';

export type Recovery<T> = { plan: Plan; contents: T } | { error: { code: string; message: string } };

function errorOf({ code, stdout, stderr }: Result): { code: string; message: string } {
  return (stdout && JSON.parse(stdout).error) || { code: `exit ${code}`, message: stdout + stderr };
}

/** Recovers through pgtide's command line, and reads the result. A copy is then removed. */
export async function recoverWithPgtide<T>(
  site: Site,
  flags: string[],
  inPlace: boolean,
  read: (server: TestServer) => Promise<T>,
): Promise<Recovery<T>> {
  const port = await freePort();
  const to = join(site.server.root, `copy-${port}`);
  const result = await site.run(
    '--json',
    'restore',
    ...flags,
    ...(inPlace ? ['--yes'] : ['--to', to, '--port', `${port}`]),
  );
  const copy = existsSync(join(to, 'PG_VERSION')) ? site.attach(to, port) : null;
  try {
    if (result.code !== 0) return { error: errorOf(result) };
    return { plan: JSON.parse(result.stdout).state.plan, contents: await read(inPlace ? site.server : copy!) };
  } finally {
    await copy?.destroy();
    rmSync(to, { recursive: true, force: true });
  }
}
