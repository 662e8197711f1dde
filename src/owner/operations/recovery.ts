import { abandonRecovery } from '../../restore/abandon';
import { freeOldData } from '../../restore/free';
import { describeNewerCommits } from '../../restore/newer-commits';
import { beginRecovery, previewRecovery } from '../../restore/prepare';
import { recoverySteps } from '../../restore/steps';
import { identifyServer } from '../../restore/subject';
import { pendingRecovery, rollBack } from '../../restore/undo';

export const recoveryOperations = {
  identifyServer,
  describeNewerCommits,
  previewRecovery,
  beginRecovery,
  ...recoverySteps,
  abandonRecovery,
  pendingRecovery,
  rollBack,
  freeOldData,
};
