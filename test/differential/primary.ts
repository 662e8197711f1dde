import { appendFileSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Client, QueryResult } from 'pg';
import { giveToServerUser, startPostgres, type TestServer, waitFor } from '../support/postgres';
import { Clock } from './clock';
import { type History, lsnOf, type Point } from './history';
import { appendSettings, launch, requestRecovery, runAsServerUser } from './launch';

export const TABLESPACES = ['pg_default', 'east', 'west'];

const FIRST_LIMITS = { max_prepared_transactions: 2, max_connections: 20, max_locks_per_transaction: 64 };
export type Limit = keyof typeof FIRST_LIMITS;

const iso = (time: string) => `to_char(${time} at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"Z"')`;

export function createServer(major: number): Promise<TestServer> {
  const settings = {
    ...FIRST_LIMITS,
    wal_level: 'replica',
    archive_mode: 'on',
    hot_standby: 'on',
    max_wal_senders: 2,
    track_commit_timestamp: 'on',
    // Its commits would be missing from the history.
    autovacuum: 'off',
    // Asynchronous commits wait long enough for a crash to lose some.
    wal_writer_delay: '10s',
    wal_buffers: '4MB',
  };
  return startPostgres({ major, settings, initdb: major >= 11 ? ['--wal-segsize=1'] : [] });
}

/** The server under the workload. Whatever ends a transaction goes through here, and so into the history. */
export class Primary {
  readonly clock: Clock;
  readonly limits = { ...FIRST_LIMITS };
  readonly segmentSize: bigint;
  timeline = 1;
  /** How often it has been stopped. */
  stops = 0;
  private own?: Client;

  constructor(
    readonly server: TestServer,
    readonly history: History,
  ) {
    this.clock = new Clock(server.root);
    this.segmentSize = server.major >= 11 ? 1n << 20n : 1n << 24n;
  }

  /** A lasting connection to the database `postgres`. */
  get admin(): Client {
    return this.own!;
  }

  /** What the cold copy must have. It leaves the server stopped. */
  async furnish(archiveCommand: string): Promise<void> {
    for (const name of TABLESPACES.slice(1)) {
      const folder = join(this.server.root, name);
      mkdirSync(folder);
      giveToServerUser(folder);
      await this.server.query(`create tablespace ${name} location '${folder}'`);
    }
    await this.server.query('create table ledger (step int)');
    await this.server.stop();
    appendFileSync(join(this.server.pgdata, 'pg_hba.conf'), 'host replication postgres 127.0.0.1/32 trust\n');
    appendSettings(join(this.server.pgdata, 'postgresql.conf'), { archive_command: archiveCommand });
  }

  async connect(database: string): Promise<Client> {
    const client = await this.server.connect(database);
    // One driver runs all sessions, so a wait for a lock would never end.
    await client.query(`set lock_timeout = '30s'`);
    return client;
  }

  async start(): Promise<void> {
    if (!(await launch(this.server, 'true', this.clock.environment()))) {
      throw new Error(`The primary did not start:\n${this.server.log().slice(-2000)}`);
    }
    this.own = await this.connect('postgres');
  }

  async stop(mode: 'fast' | 'immediate'): Promise<void> {
    if (mode === 'immediate') this.history.crashed((await this.sample('flush')).lsn);
    this.stops++;
    await this.server.stop(mode);
  }

  /** Starts the stopped server as a standby, and promotes it onto a new timeline. */
  async startAndPromote(): Promise<void> {
    requestRecovery(this.server, 'standby');
    await this.start();
    await runAsServerUser(join(this.server.bin, 'pg_ctl'), 'promote', '-W', '-D', this.server.pgdata);
    await waitFor('the promotion', () => this.server.value('select not pg_is_in_recovery()'));
    this.timeline++;
  }

  private sampleSql(position = 'insert'): string {
    const lsn = this.server.major < 10 ? `pg_current_xlog_${position}_location` : `pg_current_wal_${position}_lsn`;
    return `select ${lsn}()::text as lsn, ${iso('clock_timestamp()')} as time`;
  }

  async sample(position?: 'flush'): Promise<{ lsn: bigint; time: string }> {
    const { lsn, time } = (await this.admin.query(this.sampleSql(position))).rows[0];
    return { lsn: lsnOf(lsn), time };
  }

  private async commitTime(xid: number): Promise<string> {
    return (await this.admin.query(`select ${iso(`pg_xact_commit_timestamp('${xid}')`)} as time`)).rows[0].time;
  }

  /** Records the point that `act` writes. */
  async record(kind: Point['kind'], act: () => Promise<Partial<Point>>): Promise<void> {
    const before = await this.sample();
    const details = await act();
    const after = await this.sample();
    const time = kind === 'commit' && details.xid ? await this.commitTime(details.xid) : after.time;
    this.history.add({ kind, from: before.lsn, to: after.lsn, timeBefore: before.time, time, ...details });
  }

  /** Ends a session's open transaction. `name` is for a PREPARE. */
  async end(client: Client, kind: 'commit' | 'abort' | 'prepare', name?: string): Promise<number> {
    const xid = Number((await client.query('select txid_current() as xid')).rows[0].xid);
    const sql = { commit: 'commit', abort: 'rollback', prepare: `prepare transaction '${name}'` }[kind];
    await this.record(kind, () => client.query(sql).then(() => ({ xid, name })));
    return xid;
  }

  /** Commits a row of the ledger, and gives its transaction. */
  async tick(): Promise<number> {
    await this.admin.query(`begin; insert into ledger values (${this.history.step})`);
    return this.end(this.admin, 'commit');
  }

  /** Asynchronous commits in one round trip, so that they run ahead of the WAL writer. */
  async burst(count: number): Promise<void> {
    const one = [
      'begin',
      'set local synchronous_commit = off',
      `insert into ledger values (${this.history.step})`,
      `${this.sampleSql()}, txid_current() as xid`,
      'commit',
      this.sampleSql(),
    ];
    const results = (await this.admin.query(`${one.join(';')};`.repeat(count))) as unknown as QueryResult[];
    const samples = results.flatMap(({ rows }) => rows);
    while (samples.length > 0) {
      const [before, after] = samples.splice(0, 2);
      const xid = Number(before.xid);
      const [from, to] = [lsnOf(before.lsn), lsnOf(after.lsn)];
      this.history.add({ kind: 'commit', xid, from, to, timeBefore: before.time, time: await this.commitTime(xid) });
    }
  }

  /** Writes WAL that changes nothing, until about `room` bytes of the segment are left. */
  async fillSegment(room: number): Promise<void> {
    const left = Number(this.segmentSize - ((await this.sample()).lsn % this.segmentSize)) - room;
    const withoutPageHeaders = Math.floor(left * (1 - 24 / 8192));
    if (left > 0)
      await this.admin.query(`select pg_logical_emit_message(false, '', repeat('x', $1))`, [withoutPageHeaders]);
  }
}
