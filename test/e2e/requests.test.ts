// What a small encrypted repository in a bucket costs. `npm run bench -- --only requests` measures it behind a delay.
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { NO_SCHEDULES, startSite } from '../support/pgtide';
import { waitFor } from '../support/postgres';
import { startProxy } from '../support/proxy';
import { startS3 } from '../support/s3';
import { secretFile } from '../support/stores';
import { testIfTool } from '../support/tools';

testIfTool('go')(
  'status and a plan take few round trips, an idle check five requests, and an emptied bucket is seen',
  async () => {
    const s3 = await startS3();
    const proxy = await startProxy(s3.endpoint);
    const passphrase = secretFile(s3.root, 'passphrase', 'correct horse battery staple');
    const site = await startSite({ init: [...s3.flags('p', proxy.endpoint), '--passphrase-file', passphrase] });
    const roundTrips = async (...args: string[]) => {
      const rounds = proxy.inRounds(150);
      await site.ok(...args);
      return rounds();
    };
    try {
      await site.ok('backup');
      await site.write();
      await site.archive();
      expect(await roundTrips('status')).toBeLessThanOrEqual(10);
      expect(await roundTrips('restore', '--dry-run')).toBeLessThanOrEqual(20);

      site.configure({}, { ...NO_SCHEDULES, monitor: { every: '1s', stalledAfter: '1s' } });
      const serving = await site.serve();
      const isCheck = ({ url }) => /prefix=[^&]*reports/.test(url);
      await waitFor('three checks within 15 requests', () => proxy.log.slice(-15).filter(isCheck).length >= 3);
      rmSync(join(s3.folder, 'p'), { recursive: true });
      await serving.waitForOutput(/repository cannot be|is not there|There is no repository/);
    } finally {
      await site.destroy();
      await Promise.all([proxy.stop(), s3.stop()]);
    }
  },
);
