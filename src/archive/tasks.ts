import type { Task } from '../system/pool';

export const archiveTasks: Task<never, unknown>[] = [];
