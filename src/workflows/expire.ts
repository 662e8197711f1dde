import type { Signed } from '../activities/signing';
import type { Expiries } from '../mirror/retention';
import { giveUp, IMPATIENT, requireSigned, step } from './steps';

/** Applies the retention policy now. */
export async function expire(signed: Signed<object>): Promise<Expiries> {
  requireSigned(signed);
  return step('Remove what retention no longer needs', IMPATIENT).expireOnRequest(signed).catch(giveUp);
}
