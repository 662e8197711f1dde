import { spawn } from 'node:child_process';
import { basename } from 'node:path';
import { messageOf, PgtideError } from '../errors';

export interface RunOptions {
  cwd?: string;
  env?: NodeJS.ProcessEnv;
  signal?: AbortSignal;
  /** Its standard input. */
  input?: string;
}

export interface Outcome {
  /** The exit code; null after a signal. */
  code: number | null;
  stdout: string;
  stderr: string;
}

/** Runs a program without a shell. On abort it kills the program, waits for it, and throws. */
export function attempt(
  program: string,
  args: string[],
  { signal, input, ...options }: RunOptions = {},
): Promise<Outcome> {
  return new Promise((resolve, reject) => {
    signal?.throwIfAborted();
    const child = spawn(program, args, { cwd: '/', ...options, stdio: 'pipe' });
    child.stdin.on('error', () => undefined).end(input);
    const output = { stdout: '', stderr: '' };
    const kill = (): void => void child.kill('SIGKILL');
    signal?.addEventListener('abort', kill);
    child.stdout.setEncoding('utf8').on('data', (text: string) => (output.stdout += text));
    child.stderr.setEncoding('utf8').on('data', (text: string) => (output.stderr += text));
    child.on('error', (error) => {
      const hint = 'Check that it is installed and that this user may run it.';
      reject(new PgtideError('failed', `Could not run ${program}: ${messageOf(error)}`, hint));
    });
    child.on('close', (code) => {
      signal?.removeEventListener('abort', kill);
      if (signal?.aborted) reject(signal.reason as Error);
      else resolve({ code, ...output });
    });
  });
}

/** As `attempt`, but gives standard output, and throws unless the program succeeds. */
export async function run(program: string, args: string[], options: RunOptions = {}): Promise<string> {
  const { code, stdout, stderr } = await attempt(program, args, options);
  if (code === 0) return stdout;
  const said = (stderr.trim() || stdout.trim()).slice(-2000);
  throw new PgtideError(
    'failed',
    `${basename(program)} failed (${code === null ? 'killed' : `exit ${code}`}): ${said}`,
  );
}
