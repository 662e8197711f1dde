import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { SUPPORTED_MAJORS } from '../../src/postgres/versions';
import { type Site, startSite } from '../support/pgtide';
import { obtainable } from '../support/tools';

let site: Site;
afterEach(() => site?.destroy());

test.each(obtainable(SUPPORTED_MAJORS))(
  'PostgreSQL %s: back up, drop a table, and recover to the moment before',
  async (major) => {
    // With the server's own defaults, `init` has to restart it.
    const settings = { archive_mode: 'off', ...(major < 10 && { wal_level: 'minimal' }) };
    site = await startSite({ major, settings, init: ['--restart'] });
    const { server } = site;
    await site.serve();
    await server.query('create index by_hash on ledger using hash (id)');
    await site.write();
    await site.ok('backup');
    await site.write();
    expect((await site.json('backup')).kind).toBe('incremental');
    await site.write();
    const before = await site.now();
    await server.query('drop table ledger');

    const { state } = await site.json('restore', '--time', before, '--yes');
    expect(await site.rows()).toEqual([1, 2, 3]);
    expect(state).toMatchObject({ timeline: 2, running: true, port: server.port });
    expect(existsSync(join(server.pgdata, 'recovery.done'))).toBe(major < 12);
    expect(existsSync(join(server.pgdata, 'recovery.signal'))).toBe(false);
    const byHash =
      'alter table ledger drop constraint ledger_pkey; set enable_seqscan = off; select id from ledger where id = 3';
    expect(await server.query(byHash)).toEqual([{ id: 3 }]);

    // Archiving carries on, on the new timeline.
    await site.write();
    expect(await site.rowsAt()).toEqual([1, 2, 3, 4]);
  },
);
