import type { Context } from '../../archive/context';
import { accidentOperations } from './accident';
import { archiveOperations } from './archive';
import { backupOperations } from './backup';
import { healthOperations } from './health';
import { recoveryOperations } from './recovery';
import { streamingOperations } from './streaming';
import { upkeepOperations } from './upkeep';

/** All that can be asked of a cluster's owner process. Inputs and outputs are plain data. */
export const operations = {
  ...accidentOperations,
  ...archiveOperations,
  ...backupOperations,
  ...healthOperations,
  ...recoveryOperations,
  ...streamingOperations,
  ...upkeepOperations,
} satisfies Record<string, (context: Context, input: never) => unknown>;

type Operations = typeof operations;

export type OperationName = keyof Operations;
export type Input<Name extends OperationName> =
  Parameters<Operations[Name]> extends [unknown, infer Given] ? Given : null;
export type Output<Name extends OperationName> = Awaited<ReturnType<Operations[Name]>>;
