import type { Context } from '../../archive/context';
import { listChanges } from '../../changes/list';
import { dumpScratch, readDump } from '../../changes/rescue/dump';
import { planRescue } from '../../changes/rescue/plan';
import { recoverScratch, removeScratch, type ScratchOrder } from '../../restore/scratch';

export const accidentOperations = {
  listChanges,
  planRescue,
  recoverForRescue: async (context: Context, order: ScratchOrder): Promise<void> =>
    void (await recoverScratch(context, order)),
  dumpScratch,
  readDump,
  removeRescue: removeScratch,
};
