import { rmSync } from 'node:fs';
import type { Client } from '@temporalio/client';
import { DateTime } from 'luxon';
import { configFromValues } from '../../src/config/load';
import { connectClient } from '../../src/worker/connect';
import { type Endpoint, openEndpoint } from '../../src/worker/endpoint';
import { syncSchedules } from '../../src/worker/schedules';
import { scratchFolder, waitFor } from '../support/postgres';

const OFF = { verify: { at: 'off' }, drill: { at: 'off' } };

let folder: string;
let endpoint: Endpoint;
let client: Client;

function configOf(clusters: Record<string, object>) {
  const filled = Object.entries(clusters).map(([name, values]) => [name, { repository: `${folder}/repo`, ...values }]);
  return configFromValues({ state: `${folder}/state`, clusters: Object.fromEntries(filled) }, folder);
}

async function idsOn(host: string) {
  const ids = [];
  for await (const { scheduleId } of client.schedule.list()) if (scheduleId.endsWith(`@${host}`)) ids.push(scheduleId);
  return ids.sort().join(' ');
}

beforeAll(async () => {
  folder = scratchFolder();
  endpoint = await openEndpoint(configOf({ main: {} }));
  client = await connectClient(endpoint);
});

afterAll(async () => {
  await client?.connection.close();
  await endpoint?.release();
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});

test("Schedules follow the configuration, and another host's are left alone", async () => {
  const first = configOf({ main: { backup: { at: '02:30', timezone: 'Europe/Berlin' } }, old: OFF });
  await syncSchedules(client, first, 'pgtide-a');
  await syncSchedules(client, configOf({ old: OFF }), 'pgtide-b');
  const all = 'backup:main@a backup:old@a drill:main@a monitor:main@a monitor:old@a verify:main@a';
  await waitFor('the Schedules', async () => (await idsOn('a')) === all);

  const update = jest.spyOn(client.workflowService, 'updateSchedule');
  await syncSchedules(client, first, 'pgtide-a');
  expect(update).not.toHaveBeenCalled();

  const backup = client.schedule.getHandle('backup:main@a');
  await backup.pause('for the move');
  await waitFor('the pause', async () => (await backup.describe()).state.paused);
  await syncSchedules(client, configOf({ main: { backup: { at: '05:15', timezone: 'UTC' }, ...OFF } }), 'pgtide-a');
  expect(update).toHaveBeenCalledTimes(1);
  await waitFor('the rest to go', async () => (await idsOn('a')) === 'backup:main@a monitor:main@a');
  const { spec, state } = await backup.describe();
  expect(spec.calendars).toMatchObject([{ hour: [{ start: 5 }], minute: [{ start: 15 }] }]);
  expect(state).toMatchObject({ paused: true, note: 'for the move' });
  expect(await idsOn('b')).toBe('backup:old@b monitor:old@b');
});

test.each([
  ['Europe/Berlin', '02:30', 1],
  ['Europe/Berlin', 'Sunday 02:00', 7],
  ['America/New_York', '01:30', 1],
  ['America/New_York', '02:00', 1],
  ['Australia/Lord_Howe', '01:45', 1],
  ['America/Havana', '00:00', 1],
])('in %s, a backup at %s is neither skipped nor doubled when the clocks change', async (zone, at, days) => {
  const host = `${zone}-${at}`.replace(/\W/g, '');
  await syncSchedules(client, configOf({ main: { backup: { at, timezone: zone }, ...OFF } }), `pgtide-${host}`);
  const start = DateTime.now().setZone(zone).plus({ days: 1 }).set({ hour: 12 });
  const { startTime } = await client.workflowService.listScheduleMatchingTimes({
    namespace: client.options.namespace,
    scheduleId: `backup:main@${host}`,
    startTime: { seconds: Math.floor(start.toSeconds()) },
    endTime: { seconds: Math.floor(start.plus({ days: 728 }).toSeconds()) },
  } as never);
  const times = startTime.map(({ seconds }) => DateTime.fromSeconds(Number(seconds), { zone }));
  expect(times).toHaveLength(728 / days);
  expect(new Set(times.map((time) => time.toISODate())).size).toBe(times.length);
  const moved = times.filter((time) => time.toFormat('HH:mm') !== at.slice(-5));
  expect(moved.length).toBeGreaterThanOrEqual(1);
  expect(moved.length).toBeLessThanOrEqual(5);
});
