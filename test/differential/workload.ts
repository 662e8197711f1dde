import { join } from 'node:path';
import type { Client } from 'pg';
import type { Random } from '../chaos/random';
import type { Site } from '../support/pgtide';
import type { Backups } from './backups';
import { dealer } from './deck';
import { replaceByStandby } from './failover';
import type { Point } from './history';
import { appendSettings } from './launch';
import { type Limit, type Primary, TABLESPACES } from './primary';
import { type Change, Tables } from './tables';

const MOST_DATABASES = 3;
const MOST_SESSIONS = 3;
const STOPS = ['fast', 'immediate'] as const;
const CLOCK_STEPS = [1, 3, 60, 3600];

type Step = (workload: Workload, random: Random) => Promise<unknown>;

const STEPS = {
  insert: (w, random) => w.changeTable(random, 'insert'),
  update: (w, random) => w.changeTable(random, 'update'),
  delete: (w, random) => w.changeTable(random, 'delete'),
  truncate: (w, random) => w.changeTable(random, 'truncate'),
  'create-table': (w, random) => w.changeTable(random, 'create'),
  'alter-table': (w, random) => w.changeTable(random, 'alter'),
  'drop-table': (w, random) => w.changeTable(random, 'drop'),
  vacuum: (w, random) => w.vacuum(random),
  savepoints: (w, random) => w.savepoints(random),
  'leave-open': (w, random) => w.leaveOpen(random),
  'commit-open': (w, random) => w.endOpen(random, 'commit'),
  'rollback-open': (w, random) => w.endOpen(random, 'abort'),
  prepare: (w, random) => w.prepare(random),
  'commit-prepared': (w, random) => w.endPrepared(random, 'commit'),
  'rollback-prepared': (w, random) => w.endPrepared(random, 'abort'),
  'async-commits': (w, random) => w.burst(random, false),
  'async-across-segments': (w, random) => w.burst(random, true),
  crash: (w, random) => w.crash(random),
  promotion: (w, random) => w.restart(random.pick(STOPS), true),
  failover: (w, random) => w.failover(random),
  'clock-forward': (w, random) => w.stepClock(w.primary.clock.behind + random.pick(CLOCK_STEPS)),
  'clock-back': (w, random) => w.stepClock(-random.pick(CLOCK_STEPS)),
  'create-database': (w, random) => w.createDatabase(random, false),
  'create-database-by-file-copy': (w, random) => w.createDatabase(random, true),
  'clone-and-change-template': (w, random) => w.cloneDatabase(random),
  'move-database': (w, random) => w.moveDatabase(random),
  'drop-database': (w, random) => w.dropDatabase(random),
  'raise-prepared': (w, random) => w.raisePrepared(random),
  'raise-connections': (w) => w.raiseConnections(),
  'raise-locks': (w, random) => w.raiseLocks(random),
  mark: (w, random) => w.mark(random),
  'full-backup': (w, random) => w.backUp(random, 'full'),
  'incremental-backup': (w, random) => w.backUp(random, 'incremental'),
} satisfies Record<string, Step>;

type StepKind = keyof typeof STEPS;
export const STEP_KINDS = Object.keys(STEPS) as StepKind[];

/** A run of this many steps has every kind. */
export const DECK: StepKind[] = [...STEP_KINDS, 'leave-open', 'leave-open', 'prepare', 'move-database'];

/** The seed fixes the steps. Timing decides what a crash loses, and how far a backup has come at each step. */
export class Workload {
  private readonly tables = new Tables();
  private open: Client[] = [];
  private serial = 0;

  constructor(
    private readonly site: Site,
    readonly primary: Primary,
    private readonly backups: Backups,
  ) {}

  /** Afterwards both archives hold all that was committed. Open and prepared transactions stay as they are. */
  async run(random: Random, steps: number): Promise<void> {
    const { history, clock } = this.primary;
    await this.createDatabase(random.fork(), false);
    await this.backups.start('full', 0);
    for (let left = 4; left > 0; left--) await this.changeTable(random.fork(), 'create');
    await this.backups.finish();

    const deal = dealer(DECK, random.fork());
    while (history.step < steps) {
      const kind = deal();
      history.begin(kind);
      await STEPS[kind](this, random.fork());
      await this.backups.finishIfDue();
    }
    history.during = 'end';
    await this.backups.finish();
    // PostgreSQL reaches a time only if a later commit follows.
    await this.stepClock(clock.behind + 1);
    await this.site.archive();
  }

  private note(text: string): void {
    this.primary.history.note(text);
  }

  private async rows(sql: string, ...params: unknown[]) {
    return (await this.primary.admin.query(sql, params)).rows;
  }

  private async databases(): Promise<string[]> {
    const rows = await this.rows(`select datname from pg_database where datname ~ '^db' order by 1`);
    return rows.map(({ datname }) => datname);
  }

  private async anyDatabase(random: Random): Promise<string> {
    return random.pick(['postgres', ...(await this.databases())]);
  }

  private async begin(database: string): Promise<Client> {
    const client = await this.primary.connect(database);
    await client.query('begin');
    return client;
  }

  private async end(client: Client, kind: 'commit' | 'abort' | 'prepare', did = 'what was open'): Promise<void> {
    const name = kind === 'prepare' ? `p${++this.serial}` : undefined;
    const xid = await this.primary.end(client, kind, name);
    this.note(`${client.database}: ${did}; ${kind} ${xid}${name ? ` as ${name}` : ''}`);
    this.open = this.open.filter((other) => other !== client);
    await client.end();
  }

  async changeTable(random: Random, change: Change, database?: string): Promise<void> {
    const client = await this.begin(database ?? (await this.anyDatabase(random)));
    await this.end(client, 'commit', await this.tables.change(client, random, change));
  }

  async vacuum(random: Random): Promise<void> {
    const database = await this.anyDatabase(random);
    await this.release(random, database);
    await this.primary.server.query('vacuum', [], database);
    this.note(database);
  }

  async savepoints(random: Random): Promise<void> {
    const client = await this.begin(await this.anyDatabase(random));
    const did = [];
    for (const ending of ['release', 'rollback to', random.pick(['release', 'rollback to'])]) {
      await client.query('savepoint s');
      did.push(`${await this.tables.mix(client, random.fork())}, ${ending} savepoint`);
      await client.query(`${ending} savepoint s`);
    }
    await this.end(client, 'commit', did.join('; '));
  }

  async leaveOpen(random: Random): Promise<void> {
    if (this.open.length < MOST_SESSIONS) this.open.push(await this.begin(await this.anyDatabase(random)));
    for (const client of this.open) {
      this.note(`${client.database}: ${await this.tables.mix(client, random.fork())}; left open`);
    }
  }

  async endOpen(random: Random, kind: 'commit' | 'abort' | 'prepare'): Promise<void> {
    if (this.open.length === 0) await this.leaveOpen(random);
    await this.end(random.pick(this.open), kind);
  }

  private prepared(): Promise<{ gid: string; database: string; xid: string }[]> {
    return this.rows('select gid, database, transaction::text as xid from pg_prepared_xacts order by 1');
  }

  async prepare(random: Random): Promise<void> {
    if ((await this.prepared()).length >= this.primary.limits.max_prepared_transactions) {
      await this.endPrepared(random, 'commit');
    }
    await this.endOpen(random, 'prepare');
  }

  async endPrepared(random: Random, kind: 'commit' | 'abort', only?: string): Promise<void> {
    if ((await this.prepared()).length === 0) await this.prepare(random);
    const { gid, database, xid } = random.pick((await this.prepared()).filter(({ gid }) => !only || gid === only));
    await this.primary.record(kind, async () => {
      await this.primary.server.query(`${kind === 'commit' ? 'commit' : 'rollback'} prepared '${gid}'`, [], database);
      return { xid: Number(xid), name: gid };
    });
    this.note(`${database}: ${kind} ${xid}, prepared as ${gid}`);
  }

  /** Ends the open and the prepared transactions of a database, or of all. */
  private async release(random: Random, only?: string): Promise<void> {
    const ending = () => random.pick(['commit', 'commit', 'abort'] as const);
    for (const client of this.open) if (!only || client.database === only) await this.end(client, ending());
    for (const { gid, database } of await this.prepared()) {
      if (!only || database === only) await this.endPrepared(random, ending(), gid);
    }
  }

  async burst(random: Random, acrossSegments: boolean): Promise<void> {
    const count = 20 + random.below(40);
    if (acrossSegments) await this.primary.fillSegment(500 + random.below(500));
    await this.primary.burst(count);
    this.note(`${count} asynchronous commits up to ${this.primary.history.points.at(-1)!.xid}`);
  }

  async restart(mode: 'fast' | 'immediate', promote = false): Promise<void> {
    await this.primary.stop(mode);
    await this.startAgain(`${mode} stop`, promote);
  }

  private async startAgain(after: string, promote: boolean): Promise<void> {
    this.open = [];
    await (promote ? this.primary.startAndPromote() : this.primary.start());
    this.note(`${after}; on timeline ${this.primary.timeline}, commit ${await this.primary.tick()}`);
  }

  async crash(random: Random): Promise<void> {
    if (random.below(2) === 0) await this.burst(random, random.below(2) === 0);
    await this.restart('immediate');
  }

  async failover(random: Random): Promise<void> {
    // A backup that ended on the abandoned branch would have no reference.
    await this.backups.finish();
    const [mode, lost] = [random.pick(STOPS), random.below(3)];
    this.open = [];
    await replaceByStandby(this.site, this.primary, {
      mode,
      replicated: async () => {
        await this.savepoints(random.fork());
        await this.prepare(random.fork());
      },
      abandoned: async () => {
        for (let left = lost; left > 0; left--) await this.changeTable(random.fork(), 'insert');
      },
    });
    await this.startAgain(`${mode} stop; the standby lacks the last ${lost} commits`, true);
  }

  /** With a commit on each side, the history shows every time that the clock has read. */
  async stepClock(seconds: number): Promise<void> {
    const before = await this.primary.tick();
    this.primary.clock.step(seconds);
    this.note(`${seconds} s, between commits ${before} and ${await this.primary.tick()}`);
  }

  /** The commit just before the command gives its transaction id, and a place for stock recovery to stop at. */
  private async onDatabase(name: string, change: NonNullable<Point['database']>['change'], sql: string): Promise<void> {
    const oidOf = async () => (await this.rows('select oid from pg_database where datname = $1', name))[0]?.oid;
    const old = await oidOf();
    const previous = await this.primary.tick();
    await this.primary.record('commit', async () => {
      await this.rows(sql);
      const [{ last }] = await this.rows('select txid_snapshot_xmax(txid_current_snapshot()) - 1 as last');
      const xid = Number(last) === previous + 1 ? previous + 1 : undefined;
      this.note(`commit ${previous}; ${sql}; commit ${xid ?? 'unknown'}`);
      return { xid, database: { oid: old ?? (await oidOf()), change } };
    });
  }

  /** One of the workload's own databases, with nobody in it. */
  private async idleDatabase(random: Random): Promise<string> {
    if ((await this.databases()).length === 0) await this.createDatabase(random, false);
    const name = random.pick(await this.databases());
    await this.release(random, name);
    return name;
  }

  private async makeRoom(random: Random): Promise<void> {
    if ((await this.databases()).length >= MOST_DATABASES) await this.dropDatabase(random);
  }

  /** Before 15, every database is made by file copy. */
  async createDatabase(random: Random, fileCopy: boolean, template = 'template1'): Promise<void> {
    await this.makeRoom(random);
    const name = `db${++this.serial}`;
    const strategy = fileCopy && this.primary.server.major >= 15 ? ' strategy file_copy' : '';
    const sql = `create database ${name} template ${template} tablespace ${random.pick(TABLESPACES)}${strategy}`;
    await this.onDatabase(name, 'create', sql);
    await this.changeTable(random, 'create', name);
  }

  async cloneDatabase(random: Random): Promise<void> {
    await this.makeRoom(random);
    const template = await this.idleDatabase(random);
    await this.createDatabase(random, random.below(4) > 0, template);
    for (const change of ['update', 'insert', 'truncate'] as const) await this.changeTable(random, change, template);
    // Only a change that reaches the template's files can get into a backup.
    await this.rows('checkpoint');
  }

  async moveDatabase(random: Random): Promise<void> {
    const name = await this.idleDatabase(random);
    const [{ spcname }] = await this.rows(
      'select spcname from pg_database d join pg_tablespace t on t.oid = dattablespace where datname = $1',
      name,
    );
    const to = random.pick(TABLESPACES.filter((other) => other !== spcname));
    await this.onDatabase(name, 'move', `alter database ${name} set tablespace ${to}`);
    // Flushes the record that drops the old folder. If a crash loses it, stock replay of a move back reads stale pages.
    await this.primary.tick();
  }

  async dropDatabase(random: Random): Promise<void> {
    const name = await this.idleDatabase(random);
    await this.onDatabase(name, 'drop', `drop database ${name}`);
  }

  /** Gives the old value. */
  private async raise(limit: Limit, by: number): Promise<number> {
    const { limits, server } = this.primary;
    limits[limit] += by;
    appendSettings(join(server.pgdata, 'postgresql.conf'), { [limit]: limits[limit] });
    this.note(`${limit} = ${limits[limit]}`);
    await this.restart('fast');
    return limits[limit] - by;
  }

  async raisePrepared(random: Random): Promise<void> {
    const old = await this.raise('max_prepared_transactions', 2);
    while ((await this.prepared()).length <= old) await this.prepare(random.fork());
    while ((await this.prepared()).length > 2) await this.endPrepared(random.fork(), 'commit');
  }

  async raiseConnections(): Promise<void> {
    const old = await this.raise('max_connections', 12);
    const clients = [];
    while (clients.length <= old) {
      clients.push(await this.begin('postgres'));
      await clients.at(-1)!.query('insert into ledger values ($1)', [this.primary.history.step]);
    }
    for (const client of clients) {
      await this.primary.end(client, 'commit');
      await client.end();
    }
    this.note(`${clients.length} transactions at once`);
  }

  /** A prepared transaction takes its locks again at the end of a recovery. */
  async raiseLocks(random: Random): Promise<void> {
    await this.release(random);
    const old = await this.raise('max_locks_per_transaction', 128);
    const { max_connections, max_prepared_transactions } = this.primary.limits;
    const locks = (old + 64) * (max_connections + max_prepared_transactions);
    const client = await this.begin('postgres');
    await client.query('select count(pg_advisory_xact_lock(n)) from generate_series(1, $1::int) n', [locks]);
    await this.end(client, 'prepare', `${locks} locks, ${await this.tables.mix(client, random)}`);
  }

  async mark(random: Random): Promise<void> {
    const name = `mark${++this.serial}`;
    await this.primary.record('mark', async () => {
      await (random.below(2) ? this.site.ok('mark', name) : this.rows('select pg_create_restore_point($1)', name));
      // A crash then cannot lose the mark.
      await this.rows('checkpoint');
      return { name };
    });
    this.note(name);
  }

  /** Half of the backups meet a file copy at once, which is the hardest thing for them. */
  async backUp(random: Random, kind: 'full' | 'incremental'): Promise<void> {
    await this.backups.start(kind, 2 + random.below(5));
    const first = random.pick(['move-database', 'clone-and-change-template', 'insert', 'savepoints'] as const);
    await STEPS[first](this, random);
  }
}
