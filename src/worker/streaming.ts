import type { Duty } from './duty';

export const superviseStreaming: Duty = () => Promise.resolve(() => Promise.resolve());
