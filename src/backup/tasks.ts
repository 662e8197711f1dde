import type { Task } from '../system/pool';
import { packFrame } from './files/pack';

export const backupTasks: Task<never, unknown>[] = [packFrame];
