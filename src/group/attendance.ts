// Each member's monitor leaves a record in the repository after every check. From these, all agree on one speaker, who
// sends the alerts that concern the whole group. The next speaker goes on from what that one had told.
import * as z from 'zod';
import type { Context } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import type { ClusterConfig } from '../config/types';
import { type Group, Patroni } from '../patroni/patroni';
import type { Store } from '../repository/store';
import { shortHash } from '../system/hash';

const recordSchema = z.object({
  member: z.string(),
  at: z.number(),
  /** The group's alerts as of that check, if this member was the speaker. */
  alerts: z.nullable(z.record(z.string(), z.unknown())),
});
type Attendance = z.infer<typeof recordSchema>;

export interface GroupView {
  self: string;
  /** As Patroni has it; null if that did not answer. */
  seen: Group | null;
  speaks: boolean;
  /** The members whose monitor has left no record lately. */
  absent: string[];
  /** The group's alerts, if another member was the last to speak. */
  handedOver: Record<string, unknown> | null;
}

const FOLDER = 'members/';

function prefixOf(member: string): string {
  return `${FOLDER}${shortHash(member, 16)}-`;
}

/** The newest record of each member. */
export async function readAttendance(store: Store): Promise<Attendance[]> {
  for (;;) {
    const keys = (await store.list(FOLDER)).map(({ key }) => key).sort();
    const newest = [...new Map(keys.map((key) => [key.split('-')[0], key])).values()];
    const read = newest.map((key) => store.getRecord(key, (value) => recordSchema.parse(value)).catch(() => undefined));
    const records = await Promise.all(read);
    // One that has gone since the listing was replaced.
    if (!records.includes(null)) return records.filter((record) => !!record);
  }
}

/** How long a monitor may be silent. */
function patienceOf({ monitor }: ClusterConfig): number {
  return 2 * monitor.every + monitor.stalledAfter;
}

export async function attend({ cluster }: Context, { member, alerts }: Omit<Attendance, 'at'>): Promise<void> {
  const [store, at] = [await openStore(cluster), Date.now()];
  const older = (await store.list(prefixOf(member))).map(({ key }) => key);
  await store.putRecord(`${prefixOf(member)}${at}.json`, { member, at, alerts });
  await store.remove(older).catch(() => undefined);
}

/** While the repository is down, Patroni's configuration stands in for it. That is written as seldom as will do. */
export async function attendWithoutRepository({ cluster }: Context): Promise<void> {
  const patroni = new Patroni(cluster);
  const { self, config } = await patroni.group();
  if (Math.abs(Date.now() - (config.pgtide?.seenAt?.[self] ?? 0)) > cluster.monitor.stalledAfter / 2)
    await patroni.change({ pgtide: { seenAt: { [self]: Date.now() } } });
}

/**
 * The leader speaks, and otherwise the first by name, as long as its monitor is at work. Without `since`, all count as at
 * work. Null stands for a Patroni or a repository that did not answer. Pure.
 */
export function viewOf(self: string, group: Group | null, records: Attendance[] | null, since?: number): GroupView {
  const seenAt = (name: string): number =>
    records?.find(({ member }) => member === name)?.at ?? (records ? 0 : (group?.config.pgtide?.seenAt?.[name] ?? 0));
  const isPresent = (name: string): boolean => name === self || since === undefined || seenAt(name) >= since;
  const last = records?.filter(({ alerts }) => alerts).sort((a, b) => b.at - a.at)[0];
  const candidates = group
    ? [group.leader, ...group.names]
    : [last?.member, ...(records ?? []).map(({ member }) => member).sort()];
  return {
    self,
    seen: group,
    speaks: (candidates.find((name) => name && isPresent(name)) ?? self) === self,
    absent: group?.names.filter((name) => !isPresent(name)) ?? [],
    handedOver: last && last.member !== self ? last.alerts : null,
  };
}

/** For each cluster: whether this process could last read the records, and when that changed. */
const lastLooks = new WeakMap<ClusterConfig, { couldRead: boolean; changedAt: number }>();

/** The caller may give `reading` a time limit. */
export async function viewGroup(
  cluster: ClusterConfig,
  reading = openStore(cluster).then(readAttendance),
): Promise<GroupView> {
  const attendance = reading.catch(() => null);
  const patroni = new Patroni(cluster);
  const [group, records] = await Promise.all([patroni.group().catch(() => null), attendance]);
  const [couldRead, last] = [records !== null, lastLooks.get(cluster)];
  const changedAt = !last ? 0 : last.couldRead === couldRead ? last.changedAt : Date.now();
  lastLooks.set(cluster, { couldRead, changedAt });
  // When an outage begins or ends, the others first need time to leave a sign.
  const since = Date.now() - patienceOf(cluster);
  return viewOf(group?.self ?? patroni.file.name ?? '', group, records, changedAt > since ? undefined : since);
}
