import type { Command } from 'commander';

export const accidentCommands: (() => Command)[] = [];
