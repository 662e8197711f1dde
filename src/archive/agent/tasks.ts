import { join } from 'node:path';
import type { WalFormat } from '../../postgres/wal/types';
import type { Store } from '../../repository/store';
import { getWal } from '../../repository/wal';
import { withBuffer } from '../../system/buffers';
import { writeDurably } from '../../system/files';
import type { Task } from '../../system/pool';
import { type Packed, packFile } from '../push';
import { type AgentSettings, openAgentStore } from './settings';
import { guardTablespaces, needsGuard } from './tablespaces';

const MAX_THREADS = 8;
const MAX_BYTES_AT_WORK = 256 * 2 ** 20;

/** How many threads to run. Each works on two segments at a time. */
export function threadsFor({ threads, system }: AgentSettings): number {
  return Math.max(Math.min(threads, MAX_THREADS, Math.floor(MAX_BYTES_AT_WORK / system.segmentSize / 2)), 1);
}

// A process reads the settings once, so one store serves all of a thread's calls.
let store: Store | undefined;

function storeOf(settings: AgentSettings): Store {
  return (store ??= openAgentStore(settings, settings.repository));
}

export const packTask: Task<{ system: WalFormat; path: string }, Packed> = {
  name: 'pack',
  async run({ system, path }, transfer) {
    const packed = await packFile(system, path);
    transfer.push(packed.bytes.buffer as ArrayBuffer);
    return packed;
  },
};

/** The sync keeps a power cut from leaving a file without its content, and takes that work off the replaying process. */
export const prefetchTask: Task<{ settings: AgentSettings; name: string; folder: string }, boolean> = {
  name: 'prefetch',
  run: ({ settings, name, folder }) =>
    withBuffer(settings.system.segmentSize, async (buffer) => {
      const file = await getWal(storeOf(settings), name, buffer);
      if (file && needsGuard(settings, name)) await guardTablespaces(storeOf(settings), name, file.bytes);
      if (file) await writeDurably(join(folder, name), file.bytes);
      return file !== null;
    }),
};
