import { startSite } from '../support/pgtide';
import { testIfTool } from '../support/postgres';
import { shopSchema } from './shop';
import { dumpOf, Twins } from './support';

/** What the application writes after the accident, and the version that the accident needs. */
type Case = { accident: string[]; later?: string; since?: number; keepsOrder?: boolean };

let next = 0;
const newCustomer = () => `insert into shop.customer (id, email) values (${1000 + ++next}, 'new${next}')`;

const CASES: Record<string, Case> = {
  'a schema dropped with all that it held, and what CASCADE took elsewhere': {
    accident: ['drop schema shop cascade'],
    later: 'insert into review values (3, 1)',
  },
  'updates, deletes and inserts, with their cascades and triggers': {
    accident: [
      `set local search_path = shop; update customer set email = 'x' || id, photo = null, doc = null, place = null, at = null, score = 0, code = 'z';
       delete from customer where id < 9; update "order" set total = 0; savepoint s; delete from line; rollback to s;
       savepoint t; update line set n = 3 - n + 10; update line set n = n - 10; release t; insert into booking values ('(8,8),(9,9)'); update booking set room = room + point(2, 2) where room ~= '(2,2),(3,3)';
       delete from only audit where ctid = (select min(ctid::text)::tid from only audit where what = 'twice'); insert into customer (id, email) values (500, 'gone') on conflict do nothing`,
    ],
    later: `update shop.customer set mood = 'it''s ok' where id between 20 and 30; ${newCustomer()}`,
  },
  'TRUNCATE with CASCADE': { accident: ['truncate shop.customer restart identity cascade'], later: newCustomer() },
  'tables dropped one after another, with rows written between': {
    accident: [
      'drop table shop.line',
      `update shop."order" set fee = 7`,
      'drop table shop."order" cascade',
      'drop table shop.audit cascade',
    ],
    later: newCustomer(),
  },
  'a dropped partition, whose rows now go to the default one': {
    since: 11,
    accident: ['drop table shop.pay_1; alter table shop.pay detach partition shop.pay_2'],
    later: 'insert into shop.pay values (500, 1, 1), (501, 2, 1), (502, 7, 1)',
  },
  'replaced and dropped views, functions, indexes, grants and names': {
    accident: [
      `set local search_path = shop; create or replace view big as select c.email, o.total, 1 as extra from customer c join "order" o on true;
       create or replace function note() returns trigger language plpgsql as 'begin return null; end'; drop view public.report; drop index by_email;
       revoke all on customer from clerk; grant all on line to public; alter table line rename to lines; alter table lines rename what to which; alter table booking set schema public;
       alter table "order" disable trigger noted, disable row level security, drop constraint order_total_check, alter customer drop not null, alter total set default 9;
       update lines set which = 'other'; create table scrap as select 1 as one; alter table public.review owner to clerk`,
    ],
    later: newCustomer(),
  },
  'large objects removed, overwritten and made': {
    accident: [`select lo_unlink(90001), lo_unlink(90002), lo_put(90003, 4000, 'spoilt'), lo_from_bytea(90009, 'new')`],
    later: `select lo_put(90004, 1, 'later')`,
  },
  'columns dropped, retyped and made anew': {
    keepsOrder: false,
    accident: [
      `set local search_path = shop; alter table customer drop mood, drop photo, add photo text; alter table audit drop n;
       create type size as enum ('thing'); alter table line alter what type size using what::size`,
      `set local search_path = shop; drop view big cascade; alter table "order" drop column if exists gross; alter table "order" alter total type int; alter table customer alter id type bigint`,
    ],
    later: `${newCustomer()}; update shop.customer set score = 1 where id = 10; insert into shop.line values (1, 9, 'thing')`,
  },
};

const majors = process.env.UNDO_MAJORS?.split(',').map(Number);

describe.each(majors ?? [15, 9.6, 19])('on PostgreSQL %s', (major) => {
  let twins: Twins;
  let areEqual = false;

  beforeAll(async () => {
    const site = await startSite({ major });
    twins = new Twins(site);
    await site.server.query('create role owner; create role clerk');
    await site.serve();
    await site.ok('backup');
  });
  afterAll(() => twins?.site.destroy());

  // The first uses every query of the catalogs. UNDO_MAJORS runs all of them on the versions that it names.
  const all = Object.entries(CASES).filter(([, { since = 0 }]) => major >= since);
  for (const [name, { accident, later = '', keepsOrder = true }] of majors || major === 15 ? all : all.slice(0, 1)) {
    testIfTool('pg_dump')(`undoes ${name}`, async () => {
      if (!areEqual) await twins.create(shopSchema(major));
      areEqual = false;
      const xids = await twins.accident(...accident);
      await twins.both(later);
      expect(await twins.undo(...xids)).toMatchObject({ conflicts: [], applied: true, code: 0 });
      await twins.expectEqual();
      if (major === 15 && keepsOrder) expect(dumpOf(twins.site.server, 'live')).toBe(dumpOf(twins.site.server, 'twin'));
      areEqual = true;
    });
  }
});
