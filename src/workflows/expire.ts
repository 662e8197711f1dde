import type { Signed } from '../activities/signing';
import type { Expiries } from '../mirror/retention';
import { failure, IMPATIENT, requireSigned, step } from './steps';

/** Applies the retention policy now. */
export async function expire(signed: Signed<object>): Promise<Expiries> {
  requireSigned(signed);
  return step('Remove what retention no longer keeps', IMPATIENT)
    .expireOnRequest(signed)
    .catch((error: unknown) => Promise.reject(failure(error)));
}
