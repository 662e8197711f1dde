import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Tails } from '../../src/archive/tails';
import { parseSegmentName } from '../../src/postgres/lsn';
import { formatOfSegment } from '../../src/postgres/wal/header';
import { validLength } from '../../src/postgres/wal/scan';
import { Store } from '../../src/repository/store';
import { getMostOf, listWal, putTail } from '../../src/repository/wal';
import { packWal } from '../../src/repository/wal-format';
import { supersededTails } from '../../src/retention/plan-wal';
import { MemoryStorage } from '../retention/world';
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

test('small tails are merged once, and what the stream and expiry remove is not needed', async () => {
  const { store, tails, stored } = await stream(8);
  const superseded = supersededTails(stored);
  await tails.removeSuperseded();
  const left = await listWal(store);
  expect(left.map(({ key }) => key)).toEqual(stored.filter((tail) => !superseded.has(tail)).map(({ key }) => key));
  expect(left).toHaveLength(4 + 4);
  await expectJoined(store, seconds.at(-1));
});

test('a stream goes on from tails that expiry has removed in favour of a longer one', async () => {
  const { store, tails } = await stream(undefined, 5);
  await putTail(store, name, seconds[7]);
  await store.remove([...supersededTails(await listWal(store))].map(({ key }) => key));
  await tails.keep(name, seconds[9]);
  await expectJoined(store, seconds[9]);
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
