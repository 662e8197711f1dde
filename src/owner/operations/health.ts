import { type Context, pgdataOf } from '../../archive/context';
import { acknowledgeGap } from '../../monitor/acknowledge';
import { assess } from '../../monitor/assess';
import type { Assessment } from '../../monitor/finding';
import { observe } from '../../monitor/observe';
import { readStatus } from '../../monitor/status';
import { tendArchive } from '../../monitor/tend';
import { forgetFailedRehearsal } from '../../restore/failed-rehearsal';

export const healthOperations = {
  status: readStatus,
  assessHealth: async (context: Context): Promise<Assessment> =>
    assess(await observe(context, undefined, false), context.cluster.monitor),
  tendArchive,
  acknowledgeGap,
  forgetFailedRehearsal: ({ cluster }: Context): Promise<boolean> => forgetFailedRehearsal(pgdataOf(cluster)),
};
