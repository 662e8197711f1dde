import { getHeapStatistics } from 'node:v8';

const KEPT_IDLE_MS = 100;
const COLLECT_EVERY_BYTES = 2 ** 24;
const PASSING_BYTES = 2 ** 23;

const spare: Buffer[] = [];
let idle: NodeJS.Timeout | undefined;

function letGo(): void {
  noteDropped(spare.splice(0).length * COLLECT_EVERY_BYTES);
}

/** Lends a buffer of at least `size` bytes. A fresh one for each segment would cost thousands of page faults. */
export async function withBuffer<T>(size: number, work: (buffer: Buffer) => Promise<T>): Promise<T> {
  const last = spare.pop();
  const buffer = last && last.length >= size ? last : Buffer.allocUnsafeSlow(size);
  try {
    return await work(buffer.subarray(0, size));
  } finally {
    spare.push(buffer);
    (idle ??= setTimeout(letGo, KEPT_IDLE_MS).unref()).refresh();
  }
}

let dropped = 0;

/** Call it for each large buffer that is no longer needed. V8 would let hundreds of megabytes of them pile up. */
export function noteDropped(bytes: number): void {
  dropped += bytes;
  // A collection takes as long as the heap is large.
  if (dropped < COLLECT_EVERY_BYTES || dropped < getHeapStatistics().used_heap_size / 2) return;
  dropped = 0;
  // The first collection only queues the buffers to be freed. The second waits for that.
  globalThis.gc?.();
  globalThis.gc?.({ type: 'minor' });
}

/** Copies to the start of `into`, and gives that part. Unlike `set`, `fill` copies shared memory in one piece. */
export function copyBytes(bytes: Uint8Array, into: Buffer): Buffer {
  return bytes.length === 0 ? into.subarray(0, 0) : into.subarray(0, bytes.length).fill(bytes);
}

let passed = 0;

/** Call it for each of many small buffers that live only briefly. V8 would answer them with one full collection after another. */
export function notePassing(bytes: number): void {
  if ((passed += bytes) < PASSING_BYTES) return;
  passed = 0;
  globalThis.gc?.({ type: 'minor' });
}
