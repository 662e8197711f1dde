import { environmentOf, serverEnvironment } from '../postgres/environment';
import { type Launch, settingsOf } from '../postgres/launch';
import { findPostmaster } from '../postgres/server';
import { listSome } from '../text/format';
import { ARCHIVE_COMMAND, PUSH_CALL } from './agent/install';

/** What a shell, sudo, systemd or pg_ctl leaves in any process. */
const INCIDENTAL =
  /^(_|(OLD)?PWD|SHELL|SHLVL|TERM|MAIL|HOSTNAME|DISPLAY|EDITOR|PAGER|LS_COLORS|(SSH|SUDO|XDG|DBUS|TMUX|LESS|HIST|SYSTEMD|PG_OOM|MEMORY_PRESSURE)\w*|INVOCATION_ID|JOURNAL_STREAM|NOTIFY_SOCKET|PG(DATA|PORT|SYSCONFDIR|LOCALEDIR)|PG_GRANDPARENT_PID)$/;

/**
 * A warning, if the running server calls someone else's program and has variables that a server started by pgtide would
 * lack. Which of them that program reads cannot be known, unless its command names them.
 */
export async function describeLostVariables(pgdata: string, launch: Launch): Promise<string | null> {
  const setting = settingsOf(launch);
  const others = {
    archive_command: setting('archive_command')?.replace(ARCHIVE_COMMAND, '').replace(PUSH_CALL, ''),
    ssl_passphrase_command: setting('ssl_passphrase_command'),
  };
  const calling = Object.entries(others).filter(([, command]) => command?.trim());
  const postmaster = calling.length > 0 && (await findPostmaster(pgdata));
  if (!postmaster) return null;
  const kept = serverEnvironment();
  const lost = Object.keys(environmentOf(postmaster.pid)).filter((name) => !(name in kept) && !INCIDENTAL.test(name));
  const named = lost.filter((name) => calling.some(([, command]) => command?.split(/\W+/).includes(name)));
  const listed = named.length > 0 ? named : lost.sort();
  if (listed.length === 0) return null;
  return `The running server has the variables ${listSome(listed, 12)}, and one that pgtide starts does not. If its ${calling.map(([name]) => name).join(' or ')} needs any of them, name it under "environment" in the configuration.`;
}
