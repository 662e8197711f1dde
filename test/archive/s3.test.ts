import { rmSync } from 'node:fs';
import { listWal } from '../../src/repository/wal';
import { startS3, type TestS3 } from '../support/s3';
import { nameOf, segment } from './support/segments';
import { Site } from './support/site';

let s3: TestS3;
beforeAll(async () => void (s3 = await startS3()), 600_000);
afterAll(() => s3?.stop());

test('archives to a bucket, encrypted and in silence, and takes only a missing key for absence', async () => {
  const site = new Site({ repository: s3.repository(), key: 'ab'.repeat(32) }).install();
  const names = [1, 2, 3].map((number) => nameOf(number));
  names.forEach((name) => site.finish(name));
  expect(await site.push(names[0]!)).toEqual({ code: 0, stderr: '' });
  expect((await listWal(site.store)).map(({ name }) => name)).toEqual(names);
  expect((await site.fetch(nameOf(3))).bytes?.equals(segment(nameOf(3)))).toBe(true);
  expect(await site.fetch(nameOf(4))).toEqual({ code: 1, stderr: '', bytes: null });
  rmSync(s3.folder, { recursive: true });
  expect((await site.fetch(nameOf(4))).code).toBe(126);
});
