import { ARCHIVE_COMMAND, ENTER_DATA_DIRECTORY, PUSH_CALL } from '../archive/agent/install';
import type { ArchiveSettings } from '../archive/settings';
import { redact } from '../config/secrets';
import { PgtideError } from '../errors';
import { printable } from '../text/format';

export interface Coexistence {
  /** Keep another tool's `archive_command` beside ours. */
  alongside?: boolean;
  /** Drop it. */
  replaceCommand?: boolean;
}

const DOES_NOTHING = /^\s*((\/usr)?\/bin\/true|true|:|cd \.|exit 0)?\s*$/;
const ARCHIVE_TIMEOUT_SECONDS = 60;

/** Release 0.1 wrote the call without its guard. Where someone has put words before the call, the line is theirs. */
export function withGuard(command: string): string {
  return command.startsWith(PUSH_CALL) ? ARCHIVE_COMMAND + command.slice(PUSH_CALL.length) : command;
}

function commandFor(present: string, { alongside, replaceCommand }: Coexistence): string {
  if (replaceCommand || DOES_NOTHING.test(present)) return ARCHIVE_COMMAND;
  if (present.includes(ARCHIVE_COMMAND)) return present;
  if (present.includes(PUSH_CALL)) return withGuard(present);
  // Ours goes first: it is safe to repeat after the other has failed, and many others are not.
  if (alongside) return `${ARCHIVE_COMMAND} || exit; ${present}`;
  throw new PgtideError(
    'refused',
    `The server archives with another command: ${printable(redact(present))}`,
    'Pass --alongside to keep it and add pgtide, or --replace-command to drop it.',
  );
}

export function archivesElsewhere({ archive_mode: mode, archive_command: command = '' }: ArchiveSettings): boolean {
  return mode !== 'off' && !DOES_NOTHING.test(command) && !command.includes(PUSH_CALL);
}

/** The settings that must change for the server to archive to pgtide. Pure. */
export function planSettings(
  present: ArchiveSettings,
  coexistence: Coexistence,
  isMember = false,
): Record<string, string> {
  if (present.archive_library && !coexistence.replaceCommand) {
    throw new PgtideError(
      'refused',
      `The server archives with the library ${printable(present.archive_library)}, which rules out any archive_command.`,
      'Pass --replace-command to drop it.',
    );
  }
  const command = present.archive_command ?? '';
  const timeout = Number(present.archive_timeout);
  const firstTime = !command.includes(PUSH_CALL);
  const own = commandFor(command, coexistence);
  const wanted = {
    archive_command: isMember && own.startsWith(ARCHIVE_COMMAND) ? ENTER_DATA_DIRECTORY + own : own,
    ...(present.archive_library && { archive_library: '' }),
    ...((timeout === 0 || (firstTime && timeout > ARCHIVE_TIMEOUT_SECONDS)) && {
      archive_timeout: String(ARCHIVE_TIMEOUT_SECONDS),
    }),
    ...(present.wal_level === 'minimal' && { wal_level: 'replica' }),
    ...(present.archive_mode === 'off' && { archive_mode: 'on' }),
  };
  return Object.fromEntries(Object.entries(wanted).filter(([name, value]) => present[name] !== value));
}
