import type { Command } from 'commander';
import { drillCommand } from './drill';
import { expireCommand } from './expire';
import { passphraseCommand } from './passphrase';
import { pinCommand, unpinCommand } from './pin';
import { verifyCommand } from './verify';

export const upkeepCommands: (() => Command)[] = [
  verifyCommand,
  drillCommand,
  expireCommand,
  pinCommand,
  unpinCommand,
  passphraseCommand,
];
