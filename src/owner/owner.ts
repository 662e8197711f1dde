import { type ChildProcess, fork, spawn } from 'node:child_process';
import { once } from 'node:events';
import { version } from '../../package.json';
import { variablesOf, withSecretsRead } from '../config/secrets';
import type { ClusterConfig } from '../config/types';
import { fromErrorData, PgtideError, toErrorData } from '../errors';
import { serviceEnvironment } from '../postgres/environment';
import { type JobControl, UNWATCHED } from '../system/job-control';
import { bundlePath } from '../system/paths';
import { accountOf, giveFolder } from './account';
import type { Input, OperationName, Output } from './operations';
import type { FromOwner, ToOwner } from './protocol';

/** One arena for all threads, and a buffer as large as a WAL segment goes back to the system once it is freed. */
const MALLOC = {
  MALLOC_ARENA_MAX: '1',
  MALLOC_MMAP_THRESHOLD_: String(12 * 2 ** 20),
  MALLOC_TRIM_THRESHOLD_: String(24 * 2 ** 20),
};

interface Pending {
  job: JobControl;
  resolve: (output: never) => void;
  reject: (error: Error) => void;
}

/** Waits for the command alone: a server that it starts may keep its output open. */
async function runServiceCommand(cluster: ClusterConfig, action: 'start' | 'stop'): Promise<void> {
  const env = serviceEnvironment(variablesOf(cluster));
  const child = spawn('/bin/sh', ['-c', cluster.service?.[action] ?? 'false'], {
    cwd: '/',
    detached: true,
    env,
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  let said = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => (said = (said + text).slice(-2000)));
  const [code] = (await once(child, 'exit')) as [number | null];
  (child.stderr as unknown as { unref: () => void }).unref();
  if (code !== 0)
    throw new PgtideError('failed', `The configured ${action} command failed (exit ${code}): ${said.trim()}`);
}

/**
 * Runs a cluster's operations in a child process, as the owner of its data directory. So root never touches files that
 * another user controls, and no amount of work there delays a heartbeat here. The process starts on demand.
 */
export class Owner {
  private child?: Promise<ChildProcess>;
  private readonly pending = new Map<number, Pending>();
  private lastId = 0;

  constructor(readonly cluster: ClusterConfig) {}

  get busy(): boolean {
    return this.pending.size > 0;
  }

  /** An abort is passed on; the call settles only once the operation has really stopped. */
  async call<Name extends OperationName>(
    name: Name,
    input: Input<Name>,
    job: JobControl = UNWATCHED,
  ): Promise<Output<Name>> {
    const child = await this.start();
    job.signal.throwIfAborted();
    const id = ++this.lastId;
    const abort = (): void => this.send(child, { type: 'abort', id });
    job.signal.addEventListener('abort', abort);
    try {
      return await new Promise<Output<Name>>((resolve, reject) => {
        this.pending.set(id, { job, resolve, reject });
        this.send(child, { type: 'call', id, name, input });
      });
    } finally {
      this.pending.delete(id);
      job.signal.removeEventListener('abort', abort);
    }
  }

  start(): Promise<ChildProcess> {
    return (this.child ??= this.spawn().catch((error: unknown) => {
      this.child = undefined;
      throw error;
    }));
  }

  async close(): Promise<void> {
    const child = await this.child?.catch(() => undefined);
    if (child?.kill('SIGKILL')) await once(child, 'exit');
  }

  private async spawn(): Promise<ChildProcess> {
    const cluster = withSecretsRead(this.cluster);
    const account = await accountOf(cluster);
    if (cluster.remote) await giveFolder(cluster, cluster.remote.folder);
    const child = fork(bundlePath('owner-start'), [], {
      cwd: '/',
      // Without these, the process grows to several times what a long file list or a stream of buffers needs.
      execArgv: ['--heap-growing-percent=50', '--max-semi-space-size=4', '--expose-gc'],
      env: { ...process.env, ...MALLOC },
      serialization: 'advanced',
      stdio: ['ignore', 2, 2, 'ipc'],
    });
    child.on('message', (message: FromOwner) => this.receive(child, message));
    const ended = (how: string): void => {
      this.child = undefined;
      const error = new PgtideError('unavailable', `pgtide's process for cluster ${cluster.name} ended (${how}).`);
      for (const call of this.pending.values()) call.reject(error);
    };
    child.on('exit', (code, signal) => ended(signal ?? `exit ${code}`)).on('error', (error) => ended(error.message));
    this.send(child, { type: 'start', release: version, cluster, account });
    return child;
  }

  private send(child: ChildProcess, message: ToOwner): void {
    child.send(message, (error) => {
      if (error && 'id' in message) this.pending.get(message.id)?.reject(fromErrorData(toErrorData(error)));
    });
  }

  private receive(child: ChildProcess, message: FromOwner): void {
    const { id } = message;
    const call = this.pending.get(id);
    if (message.type === 'progress') call?.job.progress(message.progress);
    else if (message.type === 'result') call?.resolve(message.output as never);
    else if (message.type === 'error') call?.reject(fromErrorData(message.error));
    else {
      runServiceCommand(this.cluster, message.action).then(
        () => this.send(child, { type: 'serviced', id }),
        (error: unknown) => this.send(child, { type: 'serviced', id, error: toErrorData(error) }),
      );
    }
  }
}
