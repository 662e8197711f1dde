import { isUtf8 } from 'node:buffer';
import { messageOf, PgtideError } from '../../errors';
import { byRawName, Connection, withConnection } from '../../postgres/connection';
import { type Database, listDatabases } from '../../postgres/databases';
import { findPostmaster } from '../../postgres/server';
import { ownUserName } from '../../system/user';
import type { Journal } from '../journal';

/** They overrule what a database or a role has set, which may be the very thing that is broken, or may run users' code. */
function sessionOptions(major: number): string {
  const settings = [
    'role=none',
    'local_preload_libraries=',
    'default_transaction_isolation=read\\ committed',
    ...(major >= 17 ? ['event_triggers=off'] : []),
  ];
  return settings.map((setting) => `-c ${setting}`).join(' ');
}

/** The bytes by which the recovered server knows a database. */
export async function nameBytes(journal: Journal, database: string): Promise<Buffer> {
  const known = /\P{ASCII}/u.test(database) ? await databasesOf(journal) : [];
  return known.find(({ name }) => name === database)?.bytes ?? Buffer.from(database);
}

/** Connects through the private socket, as a superuser. Any role or database may be missing at the target. */
export async function connectLocked(journal: Journal, database?: string | Database): Promise<Connection> {
  const { pgdata, plan, socketDir: host, superusers = [] } = journal;
  const postmaster = await findPostmaster(pgdata);
  if (!postmaster) throw new PgtideError('unavailable', `The server in ${pgdata} is not running.`);
  const named = typeof database === 'string' ? await nameBytes(journal, database) : database?.bytes;
  const users = new Set([plan.backup.superuser ?? 'postgres', 'postgres', ...superusers, ownUserName() ?? 'postgres']);
  const options = sessionOptions(plan.system.major);
  const refusals: (PgtideError & { sqlState: string })[] = [];
  for (const user of users) {
    for (const bytes of named ? [named] : ['postgres', 'template1'].map((name) => Buffer.from(name))) {
      try {
        const name = isUtf8(bytes) ? { database: bytes.toString() } : byRawName(bytes);
        return await Connection.open({ host, port: postmaster.port, user, ssl: false, options, ...name });
      } catch (error) {
        // Without a state from the server, or while it starts or stops, there is no answer yet.
        const { sqlState = '' } = error as { sqlState?: string };
        if (!/^(\d[\dA-Z]|XX|P0|F0)[\dA-Z]{3}$/.test(sqlState) || /^(08|53|57)/.test(sqlState)) throw error;
        refusals.push(Object.assign(new PgtideError('failed', messageOf(error)), { sqlState }));
      }
    }
  }
  // That a role is unknown says least.
  throw refusals.find(({ sqlState }) => !sqlState.startsWith('28')) ?? refusals[0]!;
}

/** The databases of the recovered server that allow connections. */
export async function databasesOf(journal: Journal): Promise<Database[]> {
  return withConnection(connectLocked(journal), listDatabases);
}

/** Those that can be used: not half dropped, and not left empty by a scratch copy. */
export async function usableDatabases(journal: Journal): Promise<Database[]> {
  const only = journal.request.copy?.scratch?.onlyDatabases;
  return (await databasesOf(journal)).filter(({ oid, isInvalid }) => !isInvalid && (!only || only.includes(oid)));
}
