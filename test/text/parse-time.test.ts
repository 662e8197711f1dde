import fc from 'fast-check';
import { explain } from '../../src/errors';
import { formatMoment, fromIso, toIso } from '../../src/text/moment';
import { parseSince, parseTime } from '../../src/text/parse-time';

const now = fromIso('2026-03-20T15:00:00.000Z');
const berlin = { now, zone: 'Europe/Berlin' };
const read = (text: string, zone = berlin.zone) => toIso(parseTime(text, { now, zone }));

function refusal(text: string, zone?: string): string {
  try {
    return `accepted as ${read(text, zone)}`;
  } catch (error) {
    expect(error).toMatchObject({ code: 'usage' });
    return explain(error);
  }
}

test.each([
  '2026-03-19 14:05',
  ' "2026-03-19\u00a014:05:00" ',
  '2026-03-19T13:05:00Z',
  '2026-03-19t18:35:00,0+05:30',
  '2026-03-19T14:05:00+01:00[Europe/Berlin]',
  '20260319T130500Z',
  '2026/3/19 2:05 PM',
  '2026-03-19 08:05:00 \u22120500',
  '2026-03-19 09:05 America/New_York',
  '2026-03-19 09:05 EDT',
  '2026-03-19 14:05:00 +0100 CET',
  '19.03.2026 14:05:00 CET',
  '03/19/2026 14:05:00 CET',
  '19/03/2026 14:05',
  'Thu Mar 19 14:05:00 2026 CET',
  'Thu 19 Mar 14:05:00 2026 CET',
  'Thu Mar 19 01:05:00 PM UTC 2026',
  'Thu, 19 Mar 2026 14:05:00 +0100',
  'Thu Mar 19 2026 14:05:00 GMT+0100 (Central European Standard Time)',
  'March 19th, 2026 at 2:05pm',
  'Yesterday 14:05',
  '14:05 yesterday',
  '13:05 UTC yesterday',
  '1 day, 1 hour and 55 minutes ago',
  '@1773925500',
])('reads %s', (text) => expect(read(text)).toBe('2026-03-19T13:05:00.000000Z'));

test.each([
  "2026-03-19 14:05:07.123 CET [812] app@shop LOG:  statement: delete from t where at < '2020-01-01 00:00:00 UTC'",
  '2026-03-19 10:05:07.123 -03 [812] ANWEISUNG:  drop table t',
  '2026-03-19 13:05:07.123 UTC,"app","shop",812,"[local]",69b.32c,1,"idle",2026-03-19 09:00:00 UTC,3/2,0,LOG,00000,"x"',
  '{"timestamp":"2026-03-19 13:05:07.123 GMT","session_start":"2026-03-19 09:00:00 GMT","error_severity":"LOG"}',
  'Mar 19 14:05:08 db postgres[812]: 2026-03-19 13:05:07.123 UTC [812] ERROR:  oops\n\tand more',
  '2026-03-19T14:05:07.123+01:00 db postgres[812]: LOG:  statement: drop table t',
  '2026-03-19 13:05:07.123 UTC [812]',
  '1773925507.123 [812] LOG:  statement: drop table t',
])('reads the log line %s', (line) => expect(read(line)).toBe('2026-03-19T13:05:07.123000Z'));

test.each([
  ['now', 'UTC', '2026-03-20T15:00:00.000000Z'],
  ['an hour ago', 'UTC', '2026-03-20T14:00:00.000000Z'],
  ['14:05', 'Europe/Berlin', '2026-03-20T13:05:00.000000Z'],
  ['12am', 'UTC', '2026-03-20T00:00:00.000000Z'],
  ['03:00 Pacific/Auckland', 'UTC', '2026-03-20T14:00:00.000000Z'],
  ['2026-03-01', 'Europe/Berlin', '2026-02-28T23:00:00.000000Z'],
  ['03/03/2026 1:00:00.123456789', 'UTC', '2026-03-03T01:00:00.123456Z'],
  ['2026-03-01 14:05 IST', 'Asia/Kolkata', '2026-03-01T08:35:00.000000Z'],
  ['2025-07-01 14:05 IST', 'Europe/Dublin', '2025-07-01T13:05:00.000000Z'],
  ['2026-03-01 14:05 CST', 'Asia/Shanghai', '2026-03-01T06:05:00.000000Z'],
  ['2026-03-01 14:05 CST', 'America/Chicago', '2026-03-01T20:05:00.000000Z'],
  ['2026-03-01 14:05 PST', 'America/Los_Angeles', '2026-03-01T22:05:00.000000Z'],
  ['2025-10-26 02:30 CEST', 'Europe/Berlin', '2025-10-26T00:30:00.000000Z'],
  ['2025-10-26 02:30 CET', 'Europe/Berlin', '2025-10-26T01:30:00.000000Z'],
  ['2025-07-01 14:05 GMT', 'Europe/London', '2025-07-01T14:05:00.000000Z'],
])('reads %s on a host in %s', (text, zone, iso) => expect(read(text, zone)).toBe(iso));

test.each([
  ['03/04/2026 14:05 CET', /day or the month.*\n.*"2026-03-04 14:05 CET" or "2026-04-03 14:05 CET"/],
  ['2025-10-26 02:30', /twice.*\n.*"2025-10-26 02:30:00\+02:00".*"2025-10-26 02:30:00\+01:00"/],
  ['2026-03-29 02:30', /skipped it.*\n.*02:30:00\+01:00/],
  ['2026-03-01 14:05 IST', /several meanings.*\n.*\+05:30" \(India\)/],
  ['2025-07-01 14:05 CET', /\+01:00" \(CET\) or .*\+02:00" \(Europe\/Berlin/],
  ['2026-03-01 14:05 UTC+2', /\+02:00.*-02:00" \(as PostgreSQL/],
  ['2026-03-01 14:05 Berlin', /not a known zone/],
  ['2026-03-01 14:05 UTC or so', /not a known zone/],
  ['2026-03-01 14:05:00 +0100 nonsense', /not a known zone/],
  ['23:50', /still to come.*\n.*"yesterday 23:50"/],
  ['yesterday', /whole day/],
  ['2h', /"2h ago"/],
  ['2026-02-30 10:00', /exists/],
  ['2026-03-01 14:05 am', /exists/],
  ['0026-03-01', /between the years/],
  ['1 month ago', /not in a form/],
  ["LOG:  statement: select '2026-03-01 14:05:00 UTC'", /not in a form/],
  ['', /not in a form/],
])('refuses %j', (text, expected) => expect(refusal(text)).toMatch(expected));

test("an abbreviation is not the host's just because the offset fits", () => {
  expect(refusal('2026-03-01 14:05 CST', 'Asia/Singapore')).toMatch(/several meanings/);
});

test('the start of a span may be a bare duration or a day', () => {
  expect(parseSince('1h30m', berlin)).toBe(now - 90 * 60e6);
  expect(toIso(parseSince('yesterday', berlin))).toBe('2026-03-18T23:00:00.000000Z');
});

test('every moment that pgtide prints reads back to the microsecond', () => {
  fc.assert(
    fc.property(fc.integer({ min: 1e15, max: 4e15 }), (moment) => {
      expect(parseTime(toIso(moment), berlin)).toBe(moment);
      expect(parseTime(formatMoment(moment, 'exact'), berlin)).toBe(moment);
    }),
    { seed: 1 },
  );
});
