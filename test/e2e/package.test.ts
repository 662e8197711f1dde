import { execFileSync } from 'node:child_process';
import { existsSync, mkdtempSync, realpathSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { runCli, succeeds } from '../support/pgtide';

const checkout = join(__dirname, '../..');

test('the packed program runs its demo from a folder that only the installing user can read', async () => {
  const folder = mkdtempSync(join(tmpdir(), 'pgtide-package-'));
  try {
    // Its scripts would build again, under the other tests' feet.
    const [{ files }] = JSON.parse(
      execFileSync('npm', ['pack', '--dry-run', '--json', '--ignore-scripts'], { cwd: checkout, encoding: 'utf8' }),
    );
    execFileSync('cp', ['--parents', ...files.map(({ path }) => path), folder], { cwd: checkout });
    symlinkSync(realpathSync(join(checkout, 'node_modules')), join(folder, 'node_modules'));
    process.env.PGTIDE_TEST_CLI = join(folder, 'bin/pgtide.js');

    const { stdout, stderr } = await succeeds(runCli(['demo', '--json']));
    const { acknowledged, recovered, afterBackup } = JSON.parse(stdout);
    expect(recovered).toEqual(acknowledged);
    expect(afterBackup).toBeGreaterThan(0);
    expect(existsSync(/\/tmp\/pgtide-demo-\w+/.exec(stderr)![0])).toBe(false);
  } finally {
    delete process.env.PGTIDE_TEST_CLI;
    rmSync(folder, { recursive: true });
  }
});

test('every command has help with an example, and a wrong call exits 2', async () => {
  const commands = [...(await succeeds(runCli(['--help']))).stdout.matchAll(/^ {2}([a-z-]+) (?:\[options\]|<| )/gm)]
    .map((match) => match[1]!)
    .filter((name) => !name.startsWith('-') && name !== 'help');
  expect(commands).toEqual(expect.arrayContaining(['init', 'restore', 'status', 'rescue', 'wal-fetch']));
  for (const command of commands)
    expect((await succeeds(runCli([command, '--help']))).stdout).toMatch(
      new RegExp(`Examples?:\\n {2}pgtide ${command}`),
    );
  expect((await runCli(['restor'])).stderr).toContain('Did you mean restore');
  const wrong = await runCli(['--json', 'restore', '--time', 'now', '--xid', '7']);
  expect([wrong.code, JSON.parse(wrong.stdout).error.code]).toEqual([2, 'usage']);
});
