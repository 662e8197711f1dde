import type { Task } from '../system/pool';

export const changesTasks: Task<never, unknown>[] = [];
