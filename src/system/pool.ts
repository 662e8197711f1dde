import { once } from 'node:events';
import { parentPort, Worker } from 'node:worker_threads';
import { type ErrorData, fromErrorData, PgtideError, toErrorData } from '../errors';
import { bundlePath } from './paths';

/** Work for a thread. Input and output are cloned, so a `Buffer` arrives as a plain `Uint8Array`. */
export interface Task<Input, Output> {
  name: string;
  /** Buffers pushed onto `transfer` move to the caller without a copy. */
  run: (input: Input, transfer: ArrayBuffer[]) => Output | Promise<Output>;
}

type Reply = { id: number; output: unknown } | { id: number; error: ErrorData };

interface Call {
  message: { id: number; name: string; input: unknown };
  transfer: ArrayBuffer[];
  resolve: (output: never) => void;
  reject: (error: Error) => void;
}

interface Thread {
  worker: Worker;
  calls: Map<number, Call>;
}

// A thread holds its next call as well, so that it never waits for the main thread.
const DEPTH = 2;
// Tasks make only short-lived garbage, for which the default would set 48 MB aside in each thread.
const LIMITS = { maxYoungGenerationSizeMb: 12 };

/** Threads for hashing, compressing and file I/O. Calls start in the order made; callers bound how many they make. */
export class Pool {
  private threads: Thread[];
  private readonly waiting: Call[] = [];
  private lastId = 0;
  /** Settles once every thread has loaded its code. */
  readonly ready: Promise<unknown>;

  constructor(readonly size: number) {
    this.threads = Array.from({ length: size }, () => this.spawn());
    this.ready = Promise.all(this.threads.map(({ worker }) => once(worker, 'message')));
    this.ready.catch(() => undefined);
  }

  /** True once a thread has died. */
  get broken(): boolean {
    return this.threads.length < this.size;
  }

  run<Input, Output>(task: Task<Input, Output>, input: Input, transfer: ArrayBuffer[] = []): Promise<Output> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ message: { id: ++this.lastId, name: task.name, input }, transfer, resolve, reject });
      this.dispatch();
    });
  }

  async close(): Promise<void> {
    await Promise.all(this.threads.map(({ worker }) => worker.terminate()));
  }

  private spawn(): Thread {
    const thread: Thread = { worker: new Worker(bundlePath('thread'), { resourceLimits: LIMITS }), calls: new Map() };
    let cause = 'it was stopped';
    thread.worker.on('message', (reply: Reply | 'ready') => {
      if (reply === 'ready') return;
      const call = thread.calls.get(reply.id);
      thread.calls.delete(reply.id);
      if ('error' in reply) call?.reject(fromErrorData(reply.error));
      else call?.resolve(reply.output as never);
      this.dispatch();
    });
    thread.worker.on('error', (error) => (cause = error.message));
    thread.worker.on('exit', () => {
      this.threads = this.threads.filter((other) => other !== thread);
      for (const call of thread.calls.values())
        call.reject(new PgtideError('unavailable', `A thread ended: ${cause}.`));
      this.dispatch();
    });
    return thread;
  }

  private dispatch(): void {
    if (this.threads.length === 0) {
      for (const call of this.waiting.splice(0)) call.reject(new PgtideError('unavailable', 'No thread is left.'));
    }
    for (let call = this.waiting[0]; call; call = this.waiting[0]) {
      const thread = this.threads.reduce((best, other) => (other.calls.size < best.calls.size ? other : best));
      if (thread.calls.size >= DEPTH) return;
      this.waiting.shift();
      thread.calls.set(call.message.id, call);
      thread.worker.postMessage(call.message, call.transfer);
    }
  }
}

/** The thread's side of the pool. */
export function serveTasks(tasks: Task<never, unknown>[]): void {
  const byName = new Map(tasks.map((task) => [task.name, task]));
  const answer = async ({ id, name, input }: Call['message']): Promise<void> => {
    const transfer: ArrayBuffer[] = [];
    try {
      const task = byName.get(name);
      if (!task) throw new PgtideError('failed', `A thread was given the unknown task ${name}.`);
      parentPort?.postMessage({ id, output: await task.run(input as never, transfer) }, transfer);
    } catch (error) {
      parentPort?.postMessage({ id, error: toErrorData(error) });
    }
  };
  parentPort?.on('message', (message: Call['message']) => void answer(message));
  parentPort?.postMessage('ready');
}

/** A view of the same bytes, with `Buffer`'s methods. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/**
 * Frees buffers that a task was sent. Left alone, they outlive the minor collections, and each thread piles up 64 MB of
 * them. A transfer hands their memory to new objects, which do not.
 */
export function discard(views: Uint8Array[]): void {
  const buffers = [...new Set(views.map(({ buffer }) => buffer as ArrayBuffer))];
  structuredClone(buffers, { transfer: buffers });
  globalThis.gc?.({ type: 'minor' });
}
