import { abandonRecovery } from '../../restore/abandon';
import { freeOldData } from '../../restore/free';
import { beginRecovery, previewRecovery } from '../../restore/prepare';
import { recoverySteps } from '../../restore/steps';
import { pendingRecovery, rollBack } from '../../restore/undo';

export const recoveryOperations = {
  previewRecovery,
  beginRecovery,
  ...recoverySteps,
  abandonRecovery,
  pendingRecovery,
  rollBack,
  freeOldData,
};
