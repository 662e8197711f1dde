import type { Command } from 'commander';
import { statusCommand } from './status';

export const healthCommands: (() => Command)[] = [statusCommand];
