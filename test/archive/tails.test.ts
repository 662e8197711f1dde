import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { storeTail } from '../../src/archive/local-wal';
import { Tails } from '../../src/archive/tails';
import { parseSegmentName } from '../../src/postgres/lsn';
import { formatOfSegment } from '../../src/postgres/wal/header';
import { validLength } from '../../src/postgres/wal/scan';
import { Store } from '../../src/repository/store';
import { getMostOf, listWal, putTail } from '../../src/repository/wal';
import { packWal } from '../../src/repository/wal-format';
import { supersededTails } from '../../src/retention/plan-wal';
import { MemoryStorage } from '../retention/world';
import { newFolder } from '../support/backup-files';
import { startPostgres } from '../support/postgres';

let name, format;
/** The open segment after each 40 transactions. */
const seconds: Buffer[] = [];

beforeAll(async () => {
  const server = await startPostgres({ initdb: ['--wal-segsize=1'] });
  try {
    await server.query('create table orders (id serial primary key, note text)');
    await server.switchWal();
    for (let second = 0; second < 40; second++) {
      await server.query(
        'do $$ begin for i in 1..40 loop insert into orders (note) values (md5(random()::text)); commit; end loop; end $$',
      );
      await server.query('select txid_current(), pg_logical_emit_message(true, $1, $1)', ['flush']);
      name = await server.value('select pg_walfile_name(pg_current_wal_lsn())');
      const bytes = readFileSync(join(server.pgdata, 'pg_wal', name));
      format = formatOfSegment(bytes);
      seconds.push(bytes.subarray(0, validLength(format, parseSegmentName(name, format.segmentSize).segment, bytes)));
    }
  } finally {
    await server.destroy();
  }
});

async function stream(mergeEvery?: number, until = seconds.length) {
  const store = new Store(new MemoryStorage({ now: 0 }), null, format);
  const tails = new Tails(store, 0, mergeEvery);
  for (const bytes of seconds.slice(0, until)) expect(await tails.keep(name, bytes)).toBe(bytes.length);
  return { store, tails, stored: await listWal(store) };
}

const expectJoined = async (store, bytes) => expect((await getMostOf(store, name)).bytes.equals(bytes)).toBe(true);

test('at 40 transactions a second, the tails take less than twice the room of their WAL, packed in one piece', async () => {
  const { store, stored } = await stream();
  await expectJoined(store, seconds.at(-1));
  expect(stored).toHaveLength(seconds.length);
  expect(stored.reduce((sum, { size }) => sum + size, 0)).toBeLessThan(2 * packWal(name, seconds.at(-1)).length);
});

test('small tails are merged once, and only the stream removes any of a chain', async () => {
  const { store, tails, stored } = await stream(8);
  expect(supersededTails(stored).size).toBe(0);
  await tails.removeSuperseded();
  expect(await listWal(store)).toHaveLength(4 + 4);
  await expectJoined(store, seconds.at(-1));
});

test('a stream whose earlier tail has gone, or held a half-written file, begins anew', async () => {
  const { store, tails, stored } = await stream(undefined, 5);
  await store.remove([stored[0].key]);
  for (const bytes of seconds.slice(5, 17)) await tails.keep(name, bytes);
  await expectJoined(store, seconds[16]);

  const torn = new Tails(store, 0);
  // What pads a record is in no checksum, and neither is the rest of an earlier segment's record.
  await torn.keep(name, Buffer.from(seconds[20]).fill(1, 20, 21));
  await torn.keep(name, seconds[21]);
  await expectJoined(store, seconds[21]);
});

test("a stopped server's WAL is stored again if the tails that claim to hold it do not", async () => {
  const { store, stored } = await stream(undefined, 5);
  store.storage.flipByte(store.path(stored[2].key));
  const path = join(newFolder(), name);
  writeFileSync(path, seconds[4]);
  await storeTail(store, name, path);
  await expectJoined(store, seconds[4]);
});

test('a tail that is damaged or gone ends the chain, and those after it do not count as stored', async () => {
  const { store, stored } = await stream();
  store.storage.flipByte(store.path(stored[20].key));
  await expectJoined(store, seconds[19]);
  await store.remove([stored[10].key]);
  await expectJoined(store, seconds[9]);
  const left = await listWal(store);
  expect([Math.max(...left.map(({ length }) => length)), supersededTails(left).size]).toEqual([seconds[9].length, 0]);
});

test('tails of another history are never joined to this one', async () => {
  const { store, stored } = await stream(undefined, 3);
  const other = Buffer.from(seconds[1]);
  other[seconds[0].length + 100] ^= 1;
  await store.remove([stored[0].key, stored[1].key]);
  await putTail(store, name, other);
  await expectJoined(store, other);
});
