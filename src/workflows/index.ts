// Each export is a workflow type. Their names and inputs are part of pgtide's interface.
export { baseBackup } from './backup';
export { drill } from './drill';
export { expire } from './expire';
export { groupRecovery } from './group';
export { acceptGroupRecovery, rollbackGroupRecovery } from './group-decisions';
export { mirror } from './mirror';
export { archiveMonitor } from './monitor';
export { acceptRecovery, recovery, rollbackRecovery } from './recovery';
export { rescue } from './rescue';
export { scheduledJob } from './scheduled';
export { undo } from './undo';
export { verify } from './verify';
