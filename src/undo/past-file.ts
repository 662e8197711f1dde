// What the first step of an undo leaves in the job's scratch folder for the later ones.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { UndoRecord } from '../cluster/undo-records';
import { PgtideError } from '../errors';
import { unlessAbsent } from '../system/files';
import type { Seen } from './past/step-through';
import type { TableHistory } from './rows/layout';
import type { UndoRequest } from './types';

export const IMAGES_FILE = 'images';
export const PAST_FILE = 'past.json';

/** What the transactions did. It holds no row, but for the images' file. */
export interface Past extends Seen {
  /** Of the request that it was read for. */
  requestId: string;
  request: UndoRequest;
  major: number;
  database: number;
  encoding: string;
  undone: UndoRecord['undone'];
  chosen: UndoRecord['tables'];
  tables: TableHistory[];
  /** The tables that more than one transaction wrote to. */
  stepped: number[];
  warnings: string[];
}

export async function readPastFile(folder: string): Promise<Past> {
  const text = await unlessAbsent(readFile(join(folder, PAST_FILE), 'utf8'));
  if (text === null)
    throw new PgtideError('failed', 'The old rows were removed before they were used.', 'Run the command again.');
  return JSON.parse(text) as Past;
}
