import type { Duty } from './duty';

export const keepSchedules: Duty = () => Promise.resolve(() => Promise.resolve());
