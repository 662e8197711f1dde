import { open, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Context } from '../../cluster/context';
import { PgtideError } from '../../errors';
import { unlessAbsent } from '../../system/files';
import { scratchFolders } from './folder';

const CHUNK_BYTES = 8 * 2 ** 20;

/** The file that a job leaves in its scratch folder for the command to collect. */
export function outputOf(folder: string): string {
  return join(folder, 'dump');
}

/** What is to go before that file, if anything. */
export function preambleOf(folder: string): string {
  return join(folder, 'preamble');
}

/** That file's next bytes; none at its end. It is read here so that root never opens a file that another user controls. */
export async function readOutput(
  { cluster }: Context,
  { id, offset }: { id: string; offset: number },
): Promise<Uint8Array> {
  const folder = (await scratchFolders(cluster)).get(id);
  const handle = folder && (await unlessAbsent(open(outputOf(folder), 'r')));
  if (!folder || !handle)
    throw new PgtideError('failed', 'The file was removed before it was collected.', 'Run the command again.');
  const preamble = (await unlessAbsent(readFile(preambleOf(folder)))) ?? Buffer.alloc(0);
  if (offset < preamble.length) return handle.close().then(() => preamble.subarray(offset));
  const { buffer, bytesRead } = await handle
    .read(Buffer.alloc(CHUNK_BYTES), 0, CHUNK_BYTES, offset - preamble.length)
    .finally(() => handle.close());
  return buffer.subarray(0, bytesRead);
}
