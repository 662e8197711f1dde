// Each export is a workflow type. Their names and inputs are part of pgtide's interface.
export * from './accident';
export { baseBackup } from './backup';
export * from './health';
export { acceptRecovery, recovery, rollbackRecovery } from './recovery';
export * from './upkeep';
