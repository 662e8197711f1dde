// Fills the cache before the tests begin, so that no test spends its time limit on a download or a compile.
import { messageOf } from '../../src/errors';
import { SUPPORTED_MAJORS } from '../../src/postgres/versions';
import { mapLimited } from '../../src/system/async';
import { obtainTemporal } from '../../src/tools/temporal';
import { postgresBin } from './binaries';
import { obtainPatroni } from './patroni';
import { obtainProgram } from './store-programs';

const WANTED: [string, () => Promise<unknown>][] = [
  ['Versity Gateway', () => obtainProgram('versitygw')],
  ['fake-gcs-server', () => obtainProgram('fake-gcs-server')],
  ['Azurite', () => obtainProgram('azurite')],
  ['Temporal', () => obtainTemporal({ namespace: 'default' })],
  ['Patroni', obtainPatroni],
  ['rclone', () => obtainProgram('rclone')],
  ...SUPPORTED_MAJORS.map((major): (typeof WANTED)[number] => [`PostgreSQL ${major}`, () => postgresBin(major)]),
];

// The tests that need a missing one say so themselves.
void mapLimited(WANTED, 4, ([name, obtain]) =>
  obtain().catch((error) => console.error(`Could not get ${name}: ${messageOf(error)}`)),
);
