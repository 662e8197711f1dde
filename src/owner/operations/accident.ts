import { listChanges } from '../../changes/list';
import { dumpScratch, readDump } from '../../changes/rescue/dump';
import { planRescue } from '../../changes/rescue/plan';

export const accidentOperations = { listChanges, planRescue, dumpScratch, readDump };
