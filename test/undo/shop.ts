/** A schema with one of nearly everything, in the words that each version has. */
export function shopSchema(major: number): string {
  const since = (first: number, text: string, otherwise = '') => (major >= first ? text : otherwise);
  return `
  create schema shop authorization owner; comment on schema shop is 'It''s ours'; grant usage on schema shop to clerk; set search_path = shop;
  create type mood as enum ('sad', 'it''s ok'); create type spot as (x float8, label text collate "C"); create type span as range (subtype = float8);
  create domain cents as int default 0 constraint positive check (value >= 0);
  create function shout(t text) returns text language sql immutable as 'select upper(t)'; revoke all on function shout(text) from public; grant execute on function shout(text) to owner;
  create aggregate glue(text) (sfunc = textcat, stype = text, initcond = '');
  create table customer (id serial primary key, email varchar(30) not null unique, "Odd ""name; --" text, mood mood default 'sad', at spot, seen span,
    doc json, place point, bits bit(3), code char(4), photo bytea, score float8, tags text[]);
  create table audit (what text, n int);
  create function note() returns trigger language plpgsql as $$ begin insert into shop.audit (what) values (tg_op); return null; end $$;
  create table "order" (id int ${since(10, 'generated always as identity', 'not null')} primary key, customer int not null references customer on delete cascade,
    total numeric(8, 2) check (total < 5000), fee cents ${since(12, ', gross numeric generated always as (total + fee) stored')}) with (fillfactor = 80);
  create table line ("order" int references "order" on delete cascade deferrable, n int, what text, primary key ("order", n));
  create table booking (room box, exclude using gist (room with &&));
  create table old_audit (archived date) inherits (audit);
  ${since(
    11,
    `create table pay (id int, month int, customer int references customer on delete cascade, primary key (month, id), check (id > 0)) partition by range (month);
    create table pay_1 partition of pay for values from (1) to (2); create table pay_2 partition of pay for values from (2) to (3);
    create table pay_rest partition of pay default; create index on pay (customer);`,
  )}
  create unique index by_email on customer (shout(email)) where id > 0; alter table customer cluster on customer_pkey;
  create view big as select c.email, o.total from customer c join "order" o on o.customer = c.id where o.total > 10;
  create view bigger with (security_barrier) as select glue(email) from big;
  create materialized view totals as select count(*) from big; create index on totals (count);
  create rule quiet as on delete to big do instead nothing;
  alter table "order" enable row level security; create policy mine on "order" for select to clerk using (customer = 1);
  alter table customer owner to owner; grant select, update (email) on customer to clerk with grant option; grant usage on sequence customer_id_seq to clerk;
  alter table customer alter photo set storage external, alter email set statistics 50; alter table audit replica identity full;
  comment on column customer.email is 'where to write'; comment on index by_email is 'x'; comment on constraint order_total_check on "order" is 'y';
  ${since(10, 'create statistics related on customer, total from "order";')}
  create table public.review (customer int constraint reviewer references customer on delete set null, stars int); create view public.report as select * from bigger;

  insert into customer (email, "Odd ""name; --", at, seen, doc, place, bits, code, photo, score, tags)
    select g || '@x', E'tab\\t''quote'' \\\\ \\n\\\\.\\né', case when g % 2 = 0 then row(null, null)::spot end, span(0, g), '{"a":  1, "a": 2}', point(g, 0.1), b'101', 'ab',
      case when g % 10 = 0 then (select string_agg(decode(md5(g || '/' || n), 'hex'), '') from generate_series(1, 500) n) end, g / 3.0::float8, array['a,b', null, ''] from generate_series(1, 40) g;
  insert into "order" ${since(10, 'overriding system value')} select g, g % 40 + 1, g + 0.49 from generate_series(1, 200) g;
  ${since(10, `alter table "order" alter id restart with 201;`)}
  insert into line select g, n, 'thing' from generate_series(1, 200) g, generate_series(1, 2) n;
  insert into booking values ('(0,0),(1,1)'), ('(2,2),(3,3)'); insert into audit values ('twice', 1), ('twice', 1), (null, null); insert into old_audit values ('old', 1, '2020-01-01');
  ${since(11, 'insert into pay select g, g % 3 + 1, g % 40 + 1 from generate_series(1, 90) g;')}
  insert into public.review select g, 5 from generate_series(1, 40) g;
  create trigger noted after insert or update or delete on "order" for each row execute procedure note();
  create trigger always after insert or update or delete on line for each row execute procedure note(); alter table line enable always trigger always;
  select lo_from_bytea(90000 + g, repeat('x' || g, 3000)::bytea) from generate_series(1, 5) g; alter large object 90001 owner to owner; grant select on large object 90002 to clerk;`;
}
