import type { Task } from '../../system/pool';

export const restoreTasks: Task<never, unknown>[] = [];
