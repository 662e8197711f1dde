import type { SchemaObject } from './objects';

/** An object before the undone transactions and after them. Null where it was not there. */
export interface Difference {
  before: SchemaObject | null;
  after: SchemaObject | null;
  /** Someone else changed it between two of them. */
  isInterrupted?: boolean;
}

/** By key. */
export type Differences = Record<string, Difference>;

export function isSame(a: SchemaObject | null | undefined, b: SchemaObject | null | undefined): boolean {
  if (!a || !b) return !a && !b;
  return a.definition === b.definition || (!!a.stamp && a.stamp === b.stamp);
}

export function byKey(objects: SchemaObject[]): Map<string, SchemaObject> {
  return new Map(objects.map((object) => [object.key, object]));
}

/** Adds what some transactions did to what the earlier ones did. */
export function addDifferences(sum: Differences, before: SchemaObject[], after: SchemaObject[]): void {
  const [old, next] = [byKey(before), byKey(after)];
  for (const key of new Set([...old.keys(), ...next.keys()])) {
    const [was, is] = [old.get(key) ?? null, next.get(key) ?? null];
    if (isSame(was, is)) continue;
    const earlier = sum[key];
    const isInterrupted = earlier && (earlier.isInterrupted || !isSame(earlier.after, was));
    sum[key] = { before: earlier ? earlier.before : was, after: is, isInterrupted };
    if (isSame(sum[key].before, is)) delete sum[key];
  }
}

/** What belongs to these relations, what went with them, and what they cannot do without. */
export function concerning(all: Differences, relations: ReadonlySet<number>): Differences {
  const entries = Object.entries(all).map(([key, { before, after }]) => ({
    key,
    object: (before ?? after)!,
    isLost: !after,
  }));
  const chosen = new Set(entries.filter(({ object }) => relations.has(object.relation ?? 0)).map(({ key }) => key));
  const grow = (joins: (entry: (typeof entries)[number]) => string[]): void => {
    for (let size = -1; size < chosen.size;) {
      size = chosen.size;
      for (const entry of entries) for (const key of joins(entry)) chosen.add(key);
    }
  };
  const isLostWith = (needed: string): boolean => chosen.has(needed) && !all[needed]?.after;
  const isLost = (key: string): boolean => all[key]?.after === null;
  // Another table's foreign key or view comes back only if all else that it needs is there.
  grow(({ key, object }) => {
    const needs = Object.keys(object.needs);
    const lacksTable = needs.some(
      (other) => isLost(other) && !chosen.has(other) && all[other]?.before?.kind === 'table',
    );
    return isLost(key) && !['table', 'column'].includes(object.kind) && needs.some(isLostWith) && !lacksTable
      ? [key]
      : [];
  });
  grow(({ key, object }) => {
    if (!chosen.has(key)) return chosen.has(object.parent ?? '') && isLost(key) ? [key] : [];
    return Object.keys(object.needs).filter(
      (other) =>
        (isLost(other) && !all[other]?.before?.relation) || (isLost(other) && all[other]?.before?.kind === 'sequence'),
    );
  });
  return Object.fromEntries(Object.entries(all).filter(([key]) => chosen.has(key)));
}
