import { readFile } from 'node:fs/promises';
import { type Context, hasServer, homeOf, ownFolder } from '../cluster/context';
import type { ClusterConfig } from '../config/types';
import { writeDurably } from '../system/files';
import { formatDuration } from '../text/format';
import * as z from 'zod';

const schema = z.object({
  place: z.string(),
  /** The mirror has the WAL that the first repository had at this time (ms); before any copy, when it was first missed. */
  currentAt: z.number(),
  /** Why the last round failed. */
  outage: z.string().nullable(),
  problems: z.array(z.string()),
});

type MirrorState = z.infer<typeof schema>;

/** It lies on the host, since an outage cannot be noted in the mirror. */
function stateFile(cluster: ClusterConfig): string {
  return ownFolder(homeOf(cluster), 'mirror.json');
}

async function readState(cluster: ClusterConfig): Promise<MirrorState | null> {
  const state = await readFile(stateFile(cluster), 'utf8')
    .then((text) => schema.parse(JSON.parse(text)))
    .catch(() => null);
  return state?.place === cluster.mirror?.repository.place ? state : null;
}

export async function noteMirror(cluster: ClusterConfig, news: Partial<MirrorState>): Promise<MirrorState> {
  const first = { place: cluster.mirror?.repository.place ?? '', currentAt: Date.now(), outage: null, problems: [] };
  const state = { ...((await readState(cluster)) ?? first), ...news };
  await writeDurably(stateFile(cluster), JSON.stringify(state));
  return state;
}

/** What is wrong with the second repository. It reads one local file, and forgives an outage for `stalledAfter`. */
export async function mirrorProblem({ cluster }: Pick<Context, 'cluster'>): Promise<string | null> {
  if (!cluster.mirror || !hasServer(cluster)) return null;
  const state = (await readState(cluster)) ?? (await noteMirror(cluster, {}).catch(() => null));
  if (!state) return null;
  const { place, currentAt, outage, problems } = state;
  const lag = Date.now() - currentAt;
  if (lag > cluster.mirror.every + cluster.monitor.stalledAfter) {
    const why = outage ?? 'Check that "pgtide serve" runs, and that the link to it is fast enough.';
    return `The second repository, ${place}, is ${formatDuration(lag)} behind. ${why}`;
  }
  return problems.length > 0 ? [`The second repository, ${place}, is incomplete.`, ...problems].join('\n') : null;
}
