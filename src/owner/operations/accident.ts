import { listChanges } from '../../changes/list';

export const accidentOperations = { listChanges };
