import type { Duty } from './duty';

export const servePage: Duty = () => Promise.resolve(() => Promise.resolve());
