import type { Command } from 'commander';
import { changesCommand } from './changes';
import { rescueCommand } from './rescue';

export const accidentCommands: (() => Command)[] = [changesCommand, rescueCommand];
