import { rmSync } from 'node:fs';
import fc from 'fast-check';
import { configFromValues } from '../../src/config/load';
import { readAlerts } from '../../src/monitor/alert-file';
import { advanceAlerts, type AlertState, wantingBackup } from '../../src/monitor/alerts';
import type { Assessment, Trouble } from '../../src/monitor/finding';
import { Watch } from '../../src/monitor/watch';
import { startMail } from '../support/mail';
import { scratchFolder, waitFor } from '../support/postgres';

const MINUTE = 60_000;
const GAP: Trouble = { kind: 'gap', severity: 'problem', source: 'continuity', title: 'Gap', message: 'm', hint: 'h' };
const WELL: Assessment = { troubles: [], seen: ['continuity', 'settings'] };
const BLIND: Assessment = { troubles: [], seen: [] };

function ill(more: Partial<Trouble> = {}): Assessment {
  return { ...WELL, troubles: [{ ...GAP, ...more }] };
}

/** One look a minute, with reminders every three, and a channel that takes nothing. */
function play(looks: Assessment[]) {
  let state: AlertState = { alerts: {}, outbox: {} };
  const said = looks.map((look, minute) => {
    const options = {
      at: minute * MINUTE,
      remindEvery: 3 * MINUTE,
      cluster: 'main',
      host: 'db1',
      channels: ['email' as const],
    };
    const next = advanceAlerts(JSON.parse(JSON.stringify(state)), look, options);
    state = next.state;
    return next.notices.map(({ subject }) => subject).join();
  });
  return { said, state };
}

test('a problem is told when it starts, at intervals, and when it ends', () => {
  const { said, state } = play([WELL, ill(), ill(), ill(), ill(), ill(), WELL, WELL]);
  expect(said).toEqual(['', 'Gap', '', '', 'Reminder: Gap', '', 'Resolved: Gap', '']);
  expect(state.outbox.email.map(({ notice }) => notice.subject)).toEqual(['Gap', 'Resolved: Gap']);
});

test('nobody hears of a warning, or of a problem that ends within its grace', () => {
  const brief = ill({ grace: 2 * MINUTE });
  expect(play([ill({ severity: 'warning' }), brief, brief, WELL, brief, brief, brief]).said).toEqual([
    ...Array(6).fill(''),
    'Gap',
  ]);
});

test('a problem that cannot be looked at has not ended', () => {
  expect(play([ill(), BLIND, ill(), BLIND, WELL]).said).toEqual(['Gap', '', '', '', 'Resolved: Gap']);
});

test('what a job has announced itself gets only reminders and an end', () => {
  const failed = ill({ announced: true });
  expect(play([failed, failed, failed, failed, WELL]).said).toEqual(['', '', '', 'Reminder: Gap', 'Resolved: Gap']);
});

test('whatever happens, a dead channel is owed starts and ends in turn, the last of them true', () => {
  const looks = fc.array(fc.constantFrom(WELL, BLIND, ill()), { maxLength: 60 });
  const property = fc.property(looks, (history) => {
    const changes = [WELL, ...history.filter((look) => look !== BLIND)].filter(
      (look, at, all) => at > 0 && look !== all[at - 1],
    );
    const owed = play(history).state.outbox.email ?? [];
    expect(owed.map(({ notice }) => notice.severity)).toEqual(
      changes.map((look) => (look === WELL ? 'resolved' : 'problem')),
    );
  });
  fc.assert(property, { seed: 5, numRuns: 100 });
});

test('a gap wants one backup, and only while archiving works', () => {
  const gap = ill({ wantsBackup: true });
  const { state } = play([gap]);
  expect(wantingBackup(state, gap)).toEqual(['gap']);
  expect(wantingBackup(state, { ...gap, seen: ['continuity'] })).toEqual([]);
  expect(
    wantingBackup(state, { ...gap, troubles: [...gap.troubles, { ...GAP, kind: 'off', source: 'settings' }] }),
  ).toEqual([]);
  state.alerts.gap.backedUp = true;
  expect(wantingBackup(state, gap)).toEqual([]);
});

test('an email outlasts a refused log-in and a restart, and is not repeated for one bad recipient', async () => {
  const folder = scratchFolder();
  const mail = await startMail({ auth: { user: 'pgtide', password: 'right' }, refuse: ['gone@example.com'] });
  try {
    const base = configFromValues({ state: folder, clusters: { main: { repository: '/nowhere' } } }, folder);
    const failures: string[] = [];
    const listener = { announced: () => undefined, failed: (message: string) => void failures.push(message) };
    const wrong = { ...base, email: { ...mail.config, url: mail.url.replace('right', 'wrong') } };
    await new Watch('main', listener).hear(wrong, base.clusters.main, ill());
    expect(await waitFor('the refusal', () => failures[0])).toContain('tried again');

    const mended = { ...base, email: { ...mail.config, to: ['dba@example.com', 'gone@example.com'] } };
    await new Watch('main', listener).hear(mended, base.clusters.main, ill());
    await waitFor('an empty outbox', async () => (await readAlerts(base, 'main')).outbox.email.length === 0);
    expect(mail.messages.map(({ subject }) => subject)).toEqual([expect.stringContaining('Gap')]);
    expect(failures[1]).toContain('gone@example.com');
  } finally {
    await mail.stop();
    rmSync(folder, { recursive: true, force: true });
  }
});
