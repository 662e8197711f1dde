import { createHash, randomBytes } from 'node:crypto';
import { setTimeout as delay } from 'node:timers/promises';
import type { Connection } from '../../postgres/connection';

export interface Tally {
  rows: number;
  checksum: string;
}

const SEED_ROWS = 100_000;
const BETWEEN_ORDERS_MS = 2;

export async function createShop(connection: Connection): Promise<void> {
  await connection.rows(
    `CREATE TABLE public.customers AS SELECT id, md5(id::text) AS name FROM generate_series(1, ${SEED_ROWS}) id`,
  );
  await connection.rows('CREATE TABLE public.orders (id int PRIMARY KEY, item text NOT NULL)');
}

/** Places one order after another until it is stopped, and keeps its own account of those that were acknowledged. */
export class Customers {
  private readonly hash = createHash('md5');
  placed = 0;
  private isOpen = true;
  private readonly stopped: Promise<void>;

  constructor(connection: Connection) {
    this.stopped = connection.use(() => this.order(connection)).catch(() => undefined);
  }

  stop(): Promise<void> {
    this.isOpen = false;
    return this.stopped;
  }

  tally(): Tally {
    return { rows: this.placed, checksum: this.hash.copy().digest('hex') };
  }

  private async order(connection: Connection): Promise<void> {
    while (this.isOpen) {
      const item = randomBytes(8).toString('hex');
      await connection.rows('INSERT INTO public.orders VALUES ($1, $2)', [this.placed + 1, item]);
      this.hash.update(item);
      this.placed++;
      await delay(BETWEEN_ORDERS_MS);
    }
  }
}

export function tallyOrders(connection: Connection): Promise<Tally> {
  return connection.row(
    `SELECT count(*)::int AS rows, md5(string_agg(item, '' ORDER BY id)) AS checksum FROM public.orders`,
  );
}
