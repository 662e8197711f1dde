import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { CLI } from '../support/pgtide';

/** A shell for a guide's commands, in which each example that `values` names stands for the test's own. */
export function terminalWith(values: Record<string, string>, env: Record<string, string> = {}) {
  const examples = new RegExp(
    Object.keys(values)
      .map((one) => one.replace(/[.*+?^${}()|[\]\\]/g, '\\$&'))
      .join('|'),
    'g',
  );
  const type = async (command: string) => {
    const script = `set -e; pgtide() { '${process.execPath}' '${CLI}' "$@"; }\n${command.replace(examples, (one) => values[one])}`;
    const options = {
      cwd: '/',
      env: {
        PATH: process.env.PATH,
        HOME: process.env.HOME,
        PGTIDE_CACHE: process.env.PGTIDE_CACHE,
        AWS_EC2_METADATA_DISABLED: 'true',
        ...env,
      },
    };
    const {
      code = 0,
      stdout,
      stderr,
    } = await promisify(execFile)('bash', ['-c', script], options).catch((error) => error);
    return { code, output: (stdout + stderr).trimEnd() };
  };
  return { type };
}
