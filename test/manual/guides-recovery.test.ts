import { waitFor } from '../support/wait';
import { BIN, type Machine, machines, PGDATA, testOnMachine } from './guides-machine';
import { PARTS, Reader } from './guides-reader';

const reader = new Reader(PARTS.recovery);
const startMachine = machines();
const step = testOnMachine();

const PASSPHRASE = ['/etc/pgtide/passphrase', 'correct horse battery staple\n'] as const;
let db1: Machine;

/** Commits a statement, and gives its transaction. */
const commit = (sql: string) => db1.sql(`begin; ${sql}; select txid_current(); commit`);
const setAside = () => db1.sh(`find /var/lib/postgresql -name '*pgtide-aside-*' -prune`);

/** Deletes every order. Gives the rows that there were, and a whole second between their commit and the accident. */
async function accident() {
  await db1.order();
  const kept = await db1.rows();
  const time = await db1.sql(`select to_char(now() + '1 s', 'YYYY-MM-DD HH24:MI:SS')`);
  await waitFor(time, async () => (await db1.sql(`select now() > '${time}'`)) === 't');
  const xid = await commit('delete from orders');
  // Otherwise the plan's words would depend on whether archive_timeout has struck.
  await db1.archive();
  return { kept, time, xid };
}

async function newHost(): Promise<Machine> {
  const host = await startMachine(db1);
  host.write(...PASSPHRASE);
  return host;
}

/** The command at the end of what `rescue` printed. */
const printedIn = (output: string) => output.split('\n').at(-1)!.trim();

step('find an accident, and rescue tables', async () => {
  db1 = await startMachine();
  db1.write(...PASSPHRASE);
  await db1.protectShop(`--passphrase-file ${PASSPHRASE[0]}`);
  await db1.order();
  const [orders, items] = [await db1.rows(), await db1.rows(5432, 'order_items')];
  const deleted = await commit('delete from order_items where id <= 500');
  const dropped = await commit('drop table orders');
  await db1.sql('insert into order_items values (2000)');

  const find = reader.open('find-an-accident', db1);
  expect(await find('List the destructive changes')).toContain(`pgtide undo ${deleted} ${dropped}`);
  expect(await find('Narrow or widen the search')).toContain(`pgtide restore --before ${deleted}`);

  const follow = reader.open('rescue-a-table', db1);
  await db1.sh(printedIn(await follow('Get a dropped table back', { xid: dropped })));
  expect(await db1.rows()).toEqual(orders);
  const aside = printedIn(await follow('Look at a table as it was', { xid: deleted }));
  await db1.sh(aside);
  expect(await db1.sql('select count(*) from order_items', { database: /rescued_\w+/.exec(aside)[0] })).toBe(
    `${items.length}`,
  );
  await reader.open('undo-an-accident', db1)('Take a transaction back', { xid: deleted });
  expect(await db1.rows(5432, 'order_items')).toEqual([...items, 2000]);

  await db1.sql('drop database shop', { database: 'postgres' });
  const { xid } = (await db1.json('changes')).changes.find(({ kind }) => kind === 'database-dropped');
  await db1.sh(printedIn(await follow('Get a whole database back', { xid: String(xid) })));
  expect([await db1.rows(), await db1.rows(5432, 'order_items')]).toEqual([orders, [...items, 2000]]);
  await db1.sh('pgtide backup');
});

step('undo around a conflict, into a side schema, and by a file', async () => {
  const follow = reader.open('undo-an-accident', db1);
  await db1.sql(
    'create table prices (id int primary key, price numeric); insert into prices select g, g + 0.49 from generate_series(1, 1000) g',
  );
  const xid = await commit('update prices set price = 0');
  await db1.sql('update prices set price = price + 5 where id = 7');
  await follow('If a later write is in conflict', { xid, exit: 1 });
  await follow('If a later write is in conflict', { xid });
  expect(await follow('Get the old rows beside the new ones', { xid })).toContain('7.49');
  await follow('Have the SQL reviewed first', { xid: await commit('delete from prices') });
  expect(await db1.sql('select count(*), sum(price) from prices')).toBe('1000|500987.51');
});

step('read the plan, recover in place, and keep it', async () => {
  const follow = reader.open('recover-in-place', db1);
  const { kept, time, xid } = await accident();
  expect(await follow('Read the plan', { time })).toMatch(new RegExp(`First lost +transaction ${xid},`));
  await follow('Recover', { time });
  expect(await db1.rows()).toEqual(kept);
  expect(await setAside()).not.toBe('');
  await follow('Keep the recovery');
  expect(await setAside()).toBe('');
});

step('look first, undo the recovery, look at a copy, and recover without room', async () => {
  const follow = reader.open('recover-in-place', db1);
  await db1.order();
  await follow('Choose a target');
  const marked = await db1.rows();
  const { kept, time, xid } = await accident();
  const held = await follow('Look before you let users in');
  const look = `${/psql .*/.exec(held)[0]} -XqAt -c '\\c shop' -c 'select id from orders order by id'`;
  expect((await db1.sh(look)).split('\n').map(Number)).toEqual(marked);
  await follow('Undo the recovery');
  expect(await db1.rows()).toEqual([]);

  const copy = reader.open('recover-a-copy', db1);
  await copy('Make a copy', { time });
  expect(await db1.rows(5544)).toEqual(kept);
  await copy('Remove the copy');

  await follow('Rewind a large cluster', { xid });
  expect(await db1.rows()).toEqual(kept);
  await db1.sh('pgtide rollback; pgtide accept');
  const lost = await db1.order();
  await follow('If the disk has no room for the old data', { xid });
  expect([await db1.rows(), await setAside()]).toEqual([kept, '']);
  expect(await db1.order()).toBeGreaterThan(lost);
});

step('the data directory is gone', async () => {
  await db1.order();
  const rows = await db1.rows();
  await db1.archive();
  await db1.sh(`pg_ctlcluster 15 main stop -m immediate; rm -r ${PGDATA}`);
  await reader.open('lost-disk-or-host', db1)('The disk is lost');
  expect(await db1.rows()).toEqual(rows);
});

step('a standby keeps following the archive, but not into a tablespace of its source', async () => {
  await db1.sql(`alter system set wal_retrieve_retry_interval = '100ms'`);
  await db1.sh('pgtide backup');
  await reader.open('recover-a-copy', db1)('Make a standby');
  const row = await db1.order();
  await db1.archive();
  await waitFor('the standby to have the new row', async () => (await db1.rows(5433)).includes(row));
  expect(await db1.sql('select pg_is_in_recovery()', { port: 5433 })).toBe('t');

  await db1.sh('install -d -o postgres /srv/space');
  await db1.sql(
    `create tablespace space location '/srv/space'; create table spaced tablespace space as select 1; checkpoint`,
  );
  const snapshot = () => db1.sh(`find /srv/space -printf '%p %s %T@\\n' -type f -exec sha256sum {} +`);
  const before = await snapshot();
  await db1.archive();
  await waitFor('the standby to stop', () => db1.sh('test ! -e /srv/standby/postmaster.pid && echo stopped'));
  expect(await db1.sh('cat /srv/standby/pgtide/server.log')).toContain('creates a tablespace at /srv/space');
  expect(await snapshot()).toEqual(before);
  await db1.sql('drop table spaced; drop tablespace space');
  await db1.sh('pgtide backup; rm -r /srv/standby');
});

/** The server on `port` archives: a new row of its reaches a new copy. */
async function expectProtected(host: Machine, port: number, rows: number[]) {
  const row = await host.order(port);
  await host.archive(port);
  const { state } = await host.json('restore --to /srv/proof');
  expect(await host.rows(state.port)).toEqual([...rows, row]);
  expect(state.plan.warnings).toEqual([]);
  return [...rows, row];
}

let lastRows: number[];

step("the host is lost, and the cluster returns to Debian's layout on a new one", async () => {
  db1.write('/etc/postgresql/15/main/conf.d/own.conf', `work_mem = '7MB'\nlisten_addresses = '127.0.0.1'\n`);
  await db1.sh('pgtide backup');
  await db1.order();
  const rows = await db1.rows();
  await db1.archive();
  await db1.stopServing();
  await db1.sh('pg_ctlcluster 15 main stop -m immediate');

  const host = await newHost();
  // As the package does when it is installed.
  await host.sh('pg_createcluster 15 main --start -- --no-sync');
  const follow = reader.open('lost-disk-or-host', host);
  await follow('The host is lost');
  for (let block = 0; block < 4; block++) await follow("Back into Debian's layout");
  await host.sh('pg_ctlcluster 15 main restart');
  expect(await host.rows()).toEqual(rows);
  expect(await host.sql('show work_mem; show config_file')).toBe('7MB\n/etc/postgresql/15/main/postgresql.conf');
  expect(await host.sh('runuser -u nobody -- pg_lsclusters')).toContain(PGDATA);
  db1 = host;
  lastRows = rows;
});

step('fail over to a standby, and make it the production server', async () => {
  await db1.serveQuietly();
  await db1.sh('pgtide restore --to /srv/standby --port 5433 --standby');
  const follow = reader.open('recover-a-copy', db1);
  await follow('Fail over to the standby');
  const said = await follow('Make a copy the production server');
  expect(said).toContain(`ALTER SYSTEM SET unix_socket_directories = '/var/run/postgresql';`);
  await db1.sql(said.match(/ALTER SYSTEM [^;\n]*;/g).join('\n'), { port: 5433 });
  await db1.sh(`runuser -u postgres -- ${BIN}/pg_ctl restart -D /srv/standby -l /srv/standby/log; pgtide backup`);
  expect(await db1.sql('show max_worker_processes; show listen_addresses', { port: 5433 })).toBe('8\n127.0.0.1');
  lastRows = await expectProtected(db1, 5433, lastRows);
  await db1.stopServing();
  await db1.sh(`runuser -u postgres -- ${BIN}/pg_ctl stop -m immediate -D /srv/standby`);
});

step('the host is lost again, and a copy in any folder becomes the production server', async () => {
  const host = await newHost();
  const follow = reader.open('lost-disk-or-host', host);
  await follow('Into any folder');
  expect(await host.rows()).toEqual(lastRows);
  const said = await follow('Into any folder');
  expect(said).toContain(`ALTER SYSTEM SET listen_addresses = '127.0.0.1';`);
  expect(said).toMatch(/ALTER SYSTEM SET unix_socket_directories = .*\/var\/run\/postgresql/);
  await expectProtected(host, 5432, lastRows);
});

step('no block of these guides is left out', () => expect(reader.unread()).toEqual([]));
