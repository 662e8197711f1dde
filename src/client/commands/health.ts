import type { Command } from 'commander';

export const healthCommands: (() => Command)[] = [];
