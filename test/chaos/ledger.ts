import { createHash } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import type { TestServer } from '../support/postgres';

const WRITERS = 2;
const PACE_MS = 25;

interface Entry {
  sentAt: number;
  acknowledgedAt: number;
}

const noteOf = (writer: number, n: number) => createHash('md5').update(`${writer}/${n}`).digest('hex');

/** Writers that each commit numbered rows in turn, through any outage, and remember when each was acknowledged. */
export class Ledger {
  private readonly entries: Entry[][] = Array.from({ length: WRITERS }, () => []);
  private stopping = false;
  private writing: Promise<unknown> = Promise.resolve();

  constructor(private readonly server: TestServer) {}

  async start(): Promise<void> {
    await this.server.query(`
      create extension amcheck;
      create table entries (writer int, n int, note text, filler text, primary key (writer, n));
      create index on entries (note);
      create table balances as select writer, 0 as total from generate_series(0, ${WRITERS - 1}) writer`);
    this.writing = Promise.all(this.entries.map((entries, writer) => this.write(writer, entries)));
  }

  async stop(): Promise<void> {
    this.stopping = true;
    await this.writing;
  }

  get acknowledged(): number {
    return this.entries.flat().filter(({ acknowledgedAt }) => acknowledgedAt < Infinity).length;
  }

  /**
   * What is wrong with a server that should stand at some moment from `from` to `to` (ms). It must hold every row that
   * was acknowledged by the first, and none that was sent after the second.
   */
  async faultsOf(server: TestServer, from: number, to: number): Promise<string[]> {
    const faults: string[] = [];
    for (const [writer, entries] of this.entries.entries()) {
      const { total, notes } = (
        await server.query(
          `select total, array(select note from entries where writer = $1 order by n) as notes from balances where writer = $1`,
          [writer],
        )
      )[0];
      const least = entries.filter(({ acknowledgedAt }) => acknowledgedAt < from - 1).length;
      const most = entries.filter(({ sentAt }) => sentAt <= to + 1).length;
      if (notes.length < least) faults.push(`writer ${writer} lost ${least - notes.length} acknowledged rows`);
      if (notes.length > most) faults.push(`writer ${writer} has ${notes.length - most} rows from after the target`);
      if (total !== notes.length || notes.some((note: string, n: number) => note !== noteOf(writer, n)))
        faults.push(`writer ${writer} has wrong rows`);
    }
    const damage = await server.query(`
      select bt_index_check(indexrelid, true) from pg_index where indrelid in ('entries'::regclass, 'pg_class'::regclass);
      select msg from verify_heapam('entries')`);
    return [...faults, ...damage.map(({ msg }) => `amcheck: ${msg}`)];
  }

  /** A commit whose answer was lost is sent again until it is acknowledged, and counts once. */
  private async write(writer: number, entries: Entry[]): Promise<void> {
    const sql = `with added as (insert into entries values ($1, $2, $3, repeat($3, 20)) on conflict do nothing returning 1)
                 update balances set total = total + (select count(*) from added) where writer = $1`;
    while (!this.stopping) {
      const client = await this.server.connect().catch(() => null);
      try {
        while (client && !this.stopping) {
          if (entries.at(-1)?.acknowledgedAt !== Infinity)
            entries.push({ sentAt: Date.now(), acknowledgedAt: Infinity });
          await client.query(sql, [writer, entries.length - 1, noteOf(writer, entries.length - 1)]);
          entries.at(-1)!.acknowledgedAt = Date.now();
          await delay(PACE_MS);
        }
      } catch {
        // The server has gone away.
      }
      await client?.end().catch(() => undefined);
      await delay(200);
    }
  }
}
