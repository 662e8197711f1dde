import type { Command } from 'commander';
import { changesCommand } from './changes';

export const accidentCommands: (() => Command)[] = [changesCommand];
