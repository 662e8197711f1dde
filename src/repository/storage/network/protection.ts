import { StorageDenied } from '../errors';
import type { Protection } from '../storage';
import type { Driver } from './driver';

const PROBE = 'protection-probe';
const CONTENT = Buffer.from('pgtide tests on this whether objects can be overwritten or deleted.\n');

/** Only the store's own refusal counts as one. Any other failure proves nothing, and is thrown. */
function isAllowed(request: Promise<unknown>): Promise<boolean> {
  return request.then(
    () => true,
    (error: unknown) => (error instanceof StorageDenied ? false : Promise.reject(error as Error)),
  );
}

/** Does to an object of its own what an intruder would do to the history. `create` stores it unless it is there. */
export async function probeProtection(
  driver: Driver,
  create: (key: string, data: Buffer) => Promise<unknown>,
): Promise<Protection> {
  await create(PROBE, CONTENT);
  const mayOverwrite = await isAllowed(driver.overwrite(PROBE, CONTENT));
  // Only what is written now shows whether versions are kept now.
  const version = await driver.versions?.current(PROBE);
  // Azure lets nobody remove the current version.
  if (mayOverwrite && version !== undefined) await driver.overwrite(PROBE, CONTENT);
  const mayDelete = await isAllowed(driver.remove([PROBE]));
  const keepsVersions = version !== undefined && !(await isAllowed(driver.versions!.remove(PROBE, version)));
  // Where versions may be deleted, that is a way to delete.
  return { mayDelete: mayDelete || (version !== undefined && !keepsVersions), mayOverwrite, keepsVersions };
}
