import type { Task } from '../system/pool';

export const backupTasks: Task<never, unknown>[] = [];
