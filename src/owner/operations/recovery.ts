import { beginRecovery, previewRecovery } from '../../restore/prepare';
import { recoverySteps } from '../../restore/steps';
import { abandonRecovery, freeOldData, pendingRecovery, rollBack } from '../../restore/undo';

export const recoveryOperations = {
  previewRecovery,
  beginRecovery,
  ...recoverySteps,
  abandonRecovery,
  pendingRecovery,
  rollBack,
  freeOldData,
};
