import { setTimeout as delay } from 'node:timers/promises';
import type { Context } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import { pausesOf } from '../config/timing';
import { type Group, Patroni } from '../patroni/patroni';
import { listBackups } from '../repository/backups';
import type { Store } from '../repository/store';
import { viewGroup } from './attendance';
import * as z from 'zod';

export interface Turn {
  job: 'backup' | 'verify' | 'drill';
  /** When the Schedule was to fire, in milliseconds. */
  due: number;
}

const claimSchema = z.object({ member: z.string(), due: z.number() });
type Claim = z.infer<typeof claimSchema>;
/** How long each member waits for the one before it. */
const STAGGER_MS = { least: 3000, most: 30_000 };

/** The members that are up, best suited first. Pure. */
export function inOrderOfFitness({ listed, leader }: Group, preferred: 'leader' | 'replica'): string[] {
  const rank = ({ name, state }: Group['listed'][number]): number => {
    if (name === leader && state === 'running') return preferred === 'leader' ? 0 : 2;
    return state === 'streaming' ? 1 : 3;
  };
  return listed.toSorted((a, b) => rank(a) - rank(b) || (a.name < b.name ? -1 : 1)).map(({ name }) => name);
}

/** Gives the member that has the turn. Claims are numbered, so of two that write the next one, the repository lets one win. */
async function claim(
  store: Store,
  { job, due }: Turn,
  member: string,
  sameWithinMs: number,
  absent: string[],
): Promise<Claim> {
  for (;;) {
    const keys = (await store.list(`turns/${job}/`)).map(({ key }) => key).sort();
    const newest = keys.at(-1);
    const last = newest && (await store.getRecord(newest, (value) => claimSchema.parse(value)).catch(() => null));
    // One that lies in the future is from a wrong clock, and must not stop all later jobs.
    if (last && due - last.due < sameWithinMs && last.due < Date.now() + sameWithinMs && !absent.includes(last.member))
      return last;
    const number = Number(/(\d+)\.json$/.exec(newest ?? '')?.[1] ?? 0) + 1;
    const key = `turns/${job}/${String(number).padStart(10, '0')}.json`;
    if ((await store.putRecord(key, { member, due })) === 'exists') continue;
    await store.remove(keys.slice(0, -1)).catch(() => undefined);
    return { member, due };
  }
}

/**
 * Every member's Schedule fires, and this is true for one of them: the best suited whose `serve` runs. Without the
 * repository it is the best suited, so that the job fails, and is reported, once.
 */
export async function takeTurn({ cluster, job }: Context, turn: Turn): Promise<boolean> {
  if (!cluster.patroni) return true;
  const patroni = new Patroni(cluster);
  const group = await patroni.group().catch(() => null);
  const order = group ? inOrderOfFitness(group, turn.job === 'backup' ? cluster.patroni.backupFrom : 'leader') : [];
  const self = group?.self ?? patroni.file.name ?? '';
  const place = order.includes(self) ? order.indexOf(self) : Math.max(order.length, 3);
  const stagger = Math.max(Math.min(cluster.monitor.every, STAGGER_MS.most), STAGGER_MS.least);
  await delay(place * stagger, undefined, { signal: job.signal });
  const sameWithinMs = Math.min(...pausesOf(cluster[turn.job].at)) / 2;
  const tryFor = async (absent: string[]): Promise<Claim> =>
    claim(await openStore(cluster), turn, self, sameWithinMs, absent);
  let holder = await tryFor([]).catch(() => (place === 0 || !group ? { member: self, due: turn.due } : null));
  // A backup is too important to be lost with its host, so the others stand by until it is there.
  while (turn.job === 'backup' && holder && holder.member !== self && Date.now() < turn.due + sameWithinMs) {
    job.progress({ doing: `Standing by while ${holder.member} takes the backup` });
    await delay(stagger, undefined, { signal: job.signal });
    const { member, due } = holder;
    const backups = await openStore(cluster)
      .then(listBackups)
      .catch(() => null);
    if (backups?.complete.some(({ stoppedAt }) => Date.parse(stoppedAt) > due)) return false;
    const { absent } = await viewGroup(cluster);
    if (backups && absent.includes(member)) holder = await tryFor(absent).catch(() => holder);
  }
  return holder?.member === self;
}
