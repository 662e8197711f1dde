import { waitingForStorage } from '../backup/outage';
import { awaitBackupWal, discardBackup, publishDraft } from '../backup/publish';
import { amcheckDrill } from '../drill/amcheck';
import { chooseMoment } from '../drill/choose-moment';
import { saveDrill } from '../drill/drill';
import { compareDrill, rehearseDrill } from '../drill/production';
import { checkDrill } from '../drill/sql-checks';
import { refused } from '../errors';
import { takeTurn } from '../group/turns';
import { mirrorRound } from '../mirror/round';
import { dumpScratch } from '../rescue/dump';
import { planRescue } from '../rescue/plan';
import type { RescueRequest } from '../rescue/request';
import { abandonRecovery } from '../restore/after-failure';
import { abandonMember, freeMember, haltMember, rollBackMember } from '../restore/group/decide';
import { type LeadersHistory, takeLead } from '../restore/group/leader';
import { awaitPause, pausePatroni, resumePatroni, takeBackPause } from '../restore/group/pause';
import { type Milestone, recordMilestone } from '../restore/group/record';
import { awaitRestoredReplica, awaitStreaming, configureReplica, releaseReplica } from '../restore/group/replica';
import { surveyMember } from '../restore/group/survey';
import { freeOldData } from '../restore/in-place/accept';
import { pendingRecovery, rollBack } from '../restore/in-place/rollback';
import type { Membership, RecoveryRequest, Share } from '../restore/request';
import { removeScratch } from '../restore/scratch/scratch-copy';
import type { RecoveryName } from '../restore/state';
import { applyUndo, previewUndo } from '../undo/apply';
import type { UndoRequest } from '../undo/types';
import { verifyRepositories } from '../verify/verify';
import type { Signed } from './signed-request';
import { onScratchCopy, open, shared, signed } from './step-kinds';
import * as recovery from '../restore/steps';

/** `accept` and `rollback` name the recovery that they were asked about, so neither can hit a later one. */
export type Decision = Signed<{ recovery: string; member?: Membership }>;
export type Recovery = Signed<RecoveryRequest>;
export type Rescue = Signed<RescueRequest>;
/** Signed for `undo`, it is applied unasked. Signed for `preview-undo`, it waits for a confirmation. */
export type Undo = Signed<UndoRequest>;
export type Confirmation = Signed<{ confirms: string }>;

function nameOf({ id, request }: Recovery | Decision): RecoveryName {
  return 'recovery' in request ? { id: request.recovery } : { id, to: request.copy?.to };
}

function shareOf(given: Recovery | Decision): Share {
  const { member } = given.request;
  if (member) return { id: nameOf(given).id, member };
  throw refused('This request was not signed for the member of a group.', 'Run the command again.');
}

function following(given: Recovery | Decision, history: LeadersHistory): Share & { history: LeadersHistory } {
  return { ...shareOf(given), history };
}

function leading(given: Decision, leads: boolean): Share & { leads: boolean } {
  return { ...shareOf(given), leads };
}

const ANY_PART = ['restore', 'accept', 'rollback'];

function confirmedBy({ id, request }: Undo | Confirmation): string {
  return 'confirms' in request ? request.confirms : id;
}

/**
 * To add a step, write the engine's function, add one line here, and call it in a workflow. A key is the name of an
 * activity in stored histories, so it never changes, and a new call in a released workflow needs `patched()`.
 */
export const steps = {
  awaitBackupWal: open(waitingForStorage(awaitBackupWal)),
  publishBackup: open(waitingForStorage(publishDraft)),
  discardBackup: open(discardBackup),

  fetchPages: signed(['restore'], recovery.fetchPages, nameOf),
  stopServer: signed(['restore'], recovery.stopServer, nameOf),
  setDataAside: signed(['restore'], recovery.setDataAside, nameOf),
  restoreData: signed(['restore'], recovery.restoreData, nameOf),
  clearWal: signed(['restore'], recovery.clearWal, nameOf),
  copyWalBack: signed(['restore'], recovery.copyWalBack, nameOf),
  configureRecovery: signed(['restore'], recovery.configureRecovery, nameOf),
  lockOut: signed(['restore'], recovery.lockOut, nameOf),
  placeControlFile: signed(['restore'], recovery.placeControlFile, nameOf),
  handOver: signed(['restore'], recovery.handOver, nameOf),
  startRecovery: signed(['restore'], recovery.startRecovery, nameOf),
  holdAtTarget: signed(['restore'], recovery.holdAtTarget, nameOf),
  awaitRecovery: signed(['restore', 'accept'], recovery.awaitRecovery, nameOf),
  checkRecovery: signed(['restore', 'accept'], recovery.checkRecovery, nameOf),
  letUsersIn: signed(['restore', 'accept'], recovery.letUsersIn, nameOf),
  abandonRecovery: signed(['restore', 'accept'], abandonRecovery, nameOf),
  checkDecision: signed(['accept', 'rollback'], pendingRecovery, ({ action }: Decision) => ({ decision: action })),
  rollBack: signed(['rollback'], rollBack, nameOf),
  freeOldData: signed(['accept'], freeOldData, nameOf),

  surveyMember: signed(ANY_PART, surveyMember, (given: Recovery | Decision) => ({
    ...shareOf(given),
    action: given.action,
  })),
  pausePatroni: signed(ANY_PART, pausePatroni, shareOf),
  awaitPause: signed(ANY_PART, awaitPause, shareOf),
  takeBackPause: signed(['restore', 'rollback'], takeBackPause, shareOf),
  resumePatroni: signed(ANY_PART, resumePatroni, shareOf),
  recordMilestone: shared(ANY_PART, recordMilestone, (given: Recovery | Decision, milestone: Milestone) => ({
    ...shareOf(given),
    milestone,
  })),
  takeLead: signed(ANY_PART, takeLead, shareOf),
  configureReplica: shared(['restore', 'accept'], configureReplica, following),
  releaseReplica: shared(ANY_PART, releaseReplica, following),
  awaitRestoredReplica: shared(['restore', 'accept'], awaitRestoredReplica, following),
  awaitStreaming: shared(ANY_PART, awaitStreaming, following),
  abandonMember: signed(ANY_PART, abandonMember, shareOf),
  haltMember: shared(['rollback'], haltMember, leading),
  rollBackMember: shared(['rollback'], rollBackMember, leading),
  freeMember: signed(['accept'], freeMember, shareOf),

  planRescue: signed(['rescue'], planRescue, ({ request }: Rescue) => request),
  dumpForRescue: signed(['rescue'], dumpScratch, ({ request }: Rescue, id) => ({ id, request })),
  removeRescue: signed(['rescue'], removeScratch, (_: Rescue, id) => ({ id })),

  previewUndo: signed(['preview-undo'], previewUndo, (_: Undo, id) => ({ id })),
  applyUndo: signed(['undo'], applyUndo, (request: Undo | Confirmation, id) => ({
    id,
    requestId: confirmedBy(request),
  })),
  removeUndo: signed(['undo', 'preview-undo'], removeScratch, (_: Undo, id) => ({ id })),

  chooseMoment: open(chooseMoment),
  compareDrill: onScratchCopy(compareDrill),
  rehearseDrill: onScratchCopy(rehearseDrill),
  checkDrill: onScratchCopy(checkDrill),
  amcheckDrill: onScratchCopy(amcheckDrill),
  removeScratch: onScratchCopy(removeScratch),
  saveDrill: open(saveDrill),

  takeTurn: open(takeTurn),
  verifyRepositories: open(verifyRepositories),
  copyToMirror: open<null, number | null>(mirrorRound),
};

export type Steps = typeof steps;
