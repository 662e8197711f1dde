// What verify and drill have found. It is kept in the repository, so it outlives the host.
import * as z from 'zod';
import { mapLimited } from '../../system/async';
import { backupId, listBackups } from '../backups';
import { nullIfDamaged } from '../damaged';
import type { StoredObject } from '../storage/storage';
import type { Store } from '../store';
import { verdictKey } from './verdicts';

/** How many reports of each kind are read, and outlive expiry: two years of weekly runs. */
const KEPT = 104;
const MOST_FINDINGS = 50;
const LONGEST_FINDING = 4000;
const DRILLS = 'reports/drills/';
const VERIFIES = 'reports/verifies/';
const DAMAGE = /^damage\/(.+)-(\d+)\.json$/;

const outcome = { at: z.iso.datetime(), ok: z.boolean(), findings: z.array(z.string()), notes: z.array(z.string()) };

const drillSchema = z.object({
  ...outcome,
  /** The moment that was recovered to, and the backup used; null if the drill failed before they were known. */
  target: z.iso.datetime().nullable(),
  backup: backupId.nullable(),
  /** From the plan until every database took connections; null if it never came to that. */
  recoveryMs: z.number().nullable(),
});

const verifySchema = z.object({
  ...outcome,
  durationMs: z.number(),
  repositories: z.array(z.object({ place: z.string(), backups: z.number(), walFiles: z.number(), bytes: z.number() })),
});

export type DrillReport = z.infer<typeof drillSchema>;
export type VerifyReport = z.infer<typeof verifySchema>;

/** Few and short enough for a record, an email and a workflow's history. */
export function abridged(sentences: string[]): string[] {
  const more = sentences.length - MOST_FINDINGS;
  const kept = more > 1 ? [...sentences.slice(0, MOST_FINDINGS), `There are ${more} more.`] : sentences;
  return kept.map((sentence) => sentence.slice(0, LONGEST_FINDING));
}

function keyOf(folder: string, at: string): string {
  return `${folder}${at.replace(/[-:.]/g, '')}.json`;
}

/** Those of every kind, and the acknowledged gaps. */
export function listReports(store: Store): Promise<StoredObject[]> {
  return store.list('reports/');
}

/** Oldest first. */
async function keysIn(store: Store, folder: string): Promise<string[]> {
  return (await store.list(folder)).map(({ key }) => key).sort();
}

/** A damaged report is passed over; `verify` names it. */
function readReport<T>(store: Store, key: string, schema: z.ZodType<T>): Promise<T | null> {
  return store.getRecord(key, (value) => schema.parse(value)).catch(nullIfDamaged);
}

export async function recordDrill(store: Store, report: DrillReport): Promise<void> {
  await store.putRecord(keyOf(DRILLS, report.at), drillSchema.parse(report));
}

export async function recordVerify(store: Store, report: VerifyReport): Promise<void> {
  await store.putRecord(keyOf(VERIFIES, report.at), verifySchema.parse(report));
}

/** The newest `limit` drills, oldest first. */
export async function listDrills(store: Store, limit = KEPT): Promise<DrillReport[]> {
  const keys = (await keysIn(store, DRILLS)).slice(-limit);
  return (await mapLimited(keys, 64, (key) => readReport(store, key, drillSchema))).filter((drill) => drill !== null);
}

export async function lastVerify(store: Store): Promise<VerifyReport | null> {
  const key = (await keysIn(store, VERIFIES)).at(-1);
  return key === undefined ? null : readReport(store, key, verifySchema);
}

async function damageMarks(store: Store): Promise<{ key: string; id: string; checkedUntil: number }[]> {
  return (await keysIn(store, 'damage/')).flatMap((key) => {
    const [, id, until] = DAMAGE.exec(key) ?? [];
    return id === undefined ? [] : [{ key, id, checkedUntil: Number(until) }];
  });
}

/** Backups that ended after `checkedUntil` (ms) have not been read, so any of them that needs this one is suspect too. */
export async function markDamaged(store: Store, id: string, checkedUntil = 0): Promise<void> {
  await store.putRecord(`damage/${backupId.parse(id)}-${checkedUntil}.json`, { id });
}

export async function clearDamage(store: Store, id: string): Promise<void> {
  const keys = (await damageMarks(store)).flatMap((mark) => (mark.id === id ? [mark.key] : []));
  if (keys.length > 0) await store.remove(keys);
}

/** The backups that this repository alone cannot restore, as far as is known. The other one may hold a sound copy. */
export async function damagedBackups(store: Store): Promise<Set<string>> {
  const marks = new Map<string, number>();
  for (const { id, checkedUntil } of await damageMarks(store))
    marks.set(id, Math.max(marks.get(id) ?? 0, checkedUntil));
  const suspects = (marks.size === 0 ? [] : (await listBackups(store)).complete).filter(({ needs, stoppedAt }) =>
    needs.some((id) => Date.parse(stoppedAt) > (marks.get(id) ?? Infinity)),
  );
  return new Set([...marks.keys(), ...suspects.map(({ id }) => id)]);
}

/** For expiry: old reports, and what is left of backups that are gone. Without a mark, `verify` has yet to report one. */
export async function outdatedReportKeys(store: Store): Promise<string[]> {
  const old = await Promise.all(
    [DRILLS, VERIFIES].map(async (folder) => (await keysIn(store, folder)).slice(0, -KEPT)),
  );
  const marks = await damageMarks(store);
  const { complete, damaged } = marks.length > 0 ? await listBackups(store) : { complete: [], damaged: [] };
  const gone = marks.filter(({ id }) => ![...complete, ...damaged].some((backup) => backup.id === id));
  return [...old.flat(), ...gone.flatMap(({ id, key }) => [verdictKey(id), key])];
}
