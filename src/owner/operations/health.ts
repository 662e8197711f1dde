import type { Context } from '../../archive/context';
import { assess } from '../../monitor/assess';
import type { Assessment } from '../../monitor/finding';
import { observe } from '../../monitor/observe';
import { readStatus } from '../../monitor/status';
import { tendArchive } from '../../monitor/tend';

export const healthOperations = {
  status: readStatus,
  assessHealth: async (context: Context): Promise<Assessment> =>
    assess(await observe(context, undefined, false), context.cluster.monitor),
  tendArchive,
};
