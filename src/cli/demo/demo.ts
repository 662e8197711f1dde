import { once } from 'node:events';
import { join } from 'node:path';
import { saveCluster } from '../../config/write';
import { PgtideError } from '../../errors';
import { pollUntil } from '../../system/async';
import { freePort } from '../../system/ports';
import { formatDuration, plural, shellQuote } from '../../text/format';
import { say, table, terminalJob } from '../terminal';
import { Sandbox } from './sandbox';
import { createShop, Customers, type Tally, tallyOrders } from './shop';

export interface DemoResult {
  acknowledged: Tally;
  recovered: Tally;
  /** Orders that are in no backup, but only in the WAL. */
  afterBackup: number;
  /** Orders that a recovery of the whole cluster would have lost. */
  afterAccident: number;
}

const ORDERS_AFTER_BACKUP = 200;

function heading(text: string): void {
  say('', `== ${text}`);
}

async function play(sandbox: Sandbox): Promise<{ proof: DemoResult; links: string[] }> {
  const { folder, pgdata } = sandbox;
  heading('1. A disposable PostgreSQL, archiving to pgtide');
  say(`PostgreSQL ${await sandbox.startPostgres(terminalJob())} runs in ${pgdata}.`);
  const [repository, state] = [join(folder, 'repository'), join(folder, 'state')];
  await sandbox.pgtide('init', '--pgdata', pgdata, '--repository', repository, '--state', state, '--restart');
  const page = `127.0.0.1:${await freePort()}`;
  await saveCluster(sandbox.config, 'main', {}, { page });
  const ui = /ui="([^"]+)"/.exec(await sandbox.serve())?.[1];

  heading('2. A backup, while customers place orders');
  await (await sandbox.connect()).use(createShop);
  const customers = new Customers(await sandbox.connect());
  await sandbox.pgtide('backup');
  const inBackup = customers.placed;
  await pollUntil(() => customers.placed >= inBackup + ORDERS_AFTER_BACKUP, { timeoutMs: 10_000 });

  heading('3. The accident');
  say(`UPDATE orders SET item = 'nothing';    -- The WHERE is missing. Customers go on ordering.`);
  await (await sandbox.connect()).use((connection) => connection.rows(`UPDATE public.orders SET item = 'nothing'`));
  const atAccident = customers.placed;
  const xid = /pgtide undo (\d+)/.exec(await sandbox.pgtide('changes'))?.[1];
  if (!xid) throw new PgtideError('failed', '"pgtide changes" did not find the update.');

  heading('4. Taking it back, while the shop stays open');
  await sandbox.pgtide('undo', xid, '--yes');
  await customers.stop();
  const recovered = await (await sandbox.connect()).use(tallyOrders);
  return {
    proof: {
      acknowledged: customers.tally(),
      recovered,
      afterBackup: customers.placed - inBackup,
      afterAccident: customers.placed - atAccident,
    },
    links: [
      `Temporal UI  ${ui}`,
      `Status page  http://${page}`,
      `Commands     PGUSER=postgres ${shellQuote(process.argv[1] ?? 'pgtide')} --config ${sandbox.config} status`,
    ],
  };
}

/** `report` gets the proof. Everything else is progress, and goes to standard error. */
export async function runDemo(keep: boolean, report: (proof: DemoResult, lines: string[]) => void): Promise<void> {
  const began = Date.now();
  const sandbox = await Sandbox.create();
  const interrupted = Promise.race(['SIGINT', 'SIGTERM', 'SIGHUP'].map((signal) => once(process, signal)));
  try {
    const played = await Promise.race([play(sandbox), interrupted.then(() => null)]);
    if (!played) throw new PgtideError('failed', 'The demo was interrupted.');
    const { acknowledged, recovered, afterAccident } = played.proof;
    const rows = table([
      ['Acknowledged to customers', plural(acknowledged.rows, 'order'), acknowledged.checksum],
      ['In the table now', plural(recovered.rows, 'order'), recovered.checksum],
    ]);
    heading('5. The proof');
    if (recovered.rows !== acknowledged.rows || recovered.checksum !== acknowledged.checksum) {
      throw new PgtideError('failed', `The orders differ:\n${rows.join('\n')}`, 'Please report this.');
    }
    report(played.proof, [
      ...rows,
      `Every order is right again, and the ${afterAccident} placed after the accident are still there. It all took ${formatDuration(Date.now() - began)}.`,
    ]);
    if (!keep)
      return say('', 'With --keep (npm run demo -- --keep) it stays up, so that you can open the Temporal UI.');
    say('', ...played.links, 'Press Ctrl-C to stop it and remove it.');
    await interrupted;
  } finally {
    await sandbox.destroy();
  }
}
