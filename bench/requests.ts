// How many requests a small encrypted repository takes, and how many of them run in series.
import { setTimeout as delay } from 'node:timers/promises';
import { table } from '../src/cli/terminal';
import { NO_SCHEDULES, startSite } from '../test/support/pgtide';
import { longestSeries, startProxy } from '../test/support/proxy';
import { startS3 } from '../test/support/s3';
import { secretFile } from '../test/support/stores';
import { DELAY_MS } from './bucket';

const CHECKS = 9;
const STREAMED_SECONDS = 40;

export async function countRequests(): Promise<void> {
  const s3 = await startS3();
  const proxy = await startProxy(s3.endpoint, { latencyMs: DELAY_MS });
  const init = [
    ...s3.flags('pgtide', proxy.endpoint),
    '--passphrase-file',
    secretFile(s3.root, 'passphrase', 'a passphrase'),
  ];
  const site = await startSite({ major: 15, initdb: [], init });
  const rows: string[][] = [];
  const count = async (title: string, ...args: string[]): Promise<void> => {
    await site.write();
    await site.archive();
    proxy.log.length = 0;
    await site.ok(...args);
    rows.push([`  ${title}`, String(proxy.log.length), String(longestSeries(proxy.log).length)]);
  };
  try {
    await site.ok('backup');
    await count('Full backup', 'backup', '--full');
    await count('Incremental backup', 'backup', '--incremental');
    await count('status', 'status');
    await count('Plan', 'restore', '--dry-run');
    await count('Restore, files only', 'restore', '--to', `${site.server.root}/copy`, '--no-start');

    site.configure({}, { ...NO_SCHEDULES, streaming: true, monitor: { every: '2s' } });
    await site.serve();
    // PostgreSQL writes one more record up to 15 seconds after the last transaction.
    await delay(25_000);
    proxy.log.length = 0;
    await delay(CHECKS * 2000 + 1000);
    // Each check lists the reports. The median leaves out one that followed a write of autovacuum's.
    const marks = proxy.log.flatMap(({ url }, at) => (/prefix=[^&]*reports/.test(url) ? at : []));
    const sizes = marks.slice(1).map((at, check) => at - marks[check]!);
    rows.push(['  An idle check', String(sizes.sort((a, b) => a - b)[sizes.length >> 1]), '']);

    await site.archive();
    proxy.log.length = 0;
    const began = performance.now();
    for (let done = 0; done < STREAMED_SECONDS * 40; done++) {
      await delay(began + done * 25 - performance.now());
      await site.write();
    }
    await delay(2000);
    const name = await site.archive();
    const sent = (pattern: string): number =>
      proxy.log.reduce((sum, { url, sent }) => sum + (url.includes(pattern) ? sent : 0), 0);
    console.log(['Requests to a bucket, and how many in series', ...table(rows, [1, 2])].join('\n'));
    console.log(
      `Streaming 40 transactions a second sent ${(sent(`${name}.tail`) / sent(`${name}.zst`)).toFixed(2)}x the bytes of the finished segment`,
    );
  } finally {
    await site.destroy();
    await Promise.all([proxy.stop(), s3.stop()]);
  }
}
