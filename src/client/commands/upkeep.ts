import type { Command } from 'commander';

export const upkeepCommands: (() => Command)[] = [];
