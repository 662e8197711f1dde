// What is to become of each object that the undone transactions changed. Pure.
import type { Conflict } from '../types';
import { type Differences, isSame } from './differences';
import type { SchemaObject } from './objects';
import type { Kind } from './kinds';

export interface Decisions {
  /** By key. An object that is in both the first two is dropped and made again. */
  remove: Map<string, SchemaObject>;
  make: Map<string, SchemaObject>;
  change: Map<string, SchemaObject>;
  /** Keys of objects that were not harmed, and must make way for a moment. */
  remade: Set<string>;
  conflicts: Conflict[];
  warnings: string[];
}

export const MADE_ANEW =
  'It has been made anew since, so no merge would be right. --into SCHEMA gives the old rows in a side schema';

/** Dropping one of these would lose data, or whatever is stored with its help. */
const HOLDS_DATA: Kind[] = ['schema', 'extension', 'type', 'sequence', 'identity', 'table', 'column', 'large-object'];
/** They say something about their parent, and a column keeps them through a change of its type. */
export const PROPERTIES: Kind[] = ['owner', 'not-null', 'identity', 'owned-by', 'setting', 'grant', 'comment', 'name'];

function isData({ kind }: SchemaObject): boolean {
  return kind === 'table' || kind === 'column';
}

class Decider {
  readonly decisions: Decisions = {
    remove: new Map(),
    make: new Map(),
    change: new Map(),
    remade: new Set(),
    conflicts: [],
    warnings: [],
  };
  private readonly dependents = new Map<string, SchemaObject[]>();

  constructor(
    private readonly differences: Differences,
    private readonly now: Map<string, SchemaObject>,
  ) {
    for (const object of now.values())
      for (const key of Object.keys(object.needs))
        if (!this.dependents.get(key)?.push(object)) this.dependents.set(key, [object]);
  }

  decide(): Decisions {
    for (const [key, { before, after, isInterrupted }] of Object.entries(this.differences)) {
      const present = this.now.get(key);
      if (!after) this.decideLost(before!, present);
      else if (!before && !present) continue;
      else if (isInterrupted || !isSame(after, present))
        this.conflict(
          before ?? after,
          present ? 'It has been changed again since' : 'It has been dropped since',
          !present || !isData(present),
        );
      else if (!before) this.decideAdded(present!);
      else this.decideChanged(before, present!);
    }
    this.requireNamesFree();
    this.makeWay();
    this.requireNeeds();
    return this.decisions;
  }

  private conflict(object: SchemaObject, reason: string, skippable = !isData(object)): void {
    this.decisions.conflicts.push({ object: object.label, row: null, reason, skippable });
  }

  private decideLost(before: SchemaObject, present?: SchemaObject): void {
    if (!present) this.decisions.make.set(before.key, before);
    else if (!isSame(before, present)) this.conflict(before, 'It has been made anew since, and differently');
  }

  private decideAdded(present: SchemaObject): void {
    if (present.remove !== null) this.decisions.remove.set(present.key, present);
    else this.decisions.warnings.push(`Undo cannot remove ${present.label}, which stays.`);
  }

  private decideChanged(before: SchemaObject, present: SchemaObject): void {
    const { change, remove, make, warnings } = this.decisions;
    if (typeof before.change === 'string' && before.shape === present.shape) change.set(before.key, before);
    else if (HOLDS_DATA.includes(before.kind) || !before.make || present.remove === null) {
      warnings.push(`Undo cannot take back the change to ${before.label}. It was: ${before.make || before.definition}`);
    } else {
      remove.set(before.key, present);
      make.set(before.key, before);
    }
  }

  private staying(): SchemaObject[] {
    const { remove, change } = this.decisions;
    return [...this.now.values()].filter(({ key }) => !remove.has(key) && !change.has(`${key}/name`));
  }

  private requireNamesFree(): void {
    const { make, remove, change } = this.decisions;
    const taken = new Set(this.staying().map(({ label }) => label));
    for (const object of make.values()) {
      const parent = object.parent ?? '';
      const goesWithParent =
        make.has(parent) || this.differences[parent]?.after === null || change.has(`${parent}/name`);
      if (!taken.has(object.label) || goesWithParent || remove.has(object.key)) continue;
      make.delete(object.key);
      // A new schema of the same name serves as well, and gets the old one's owner and grants.
      if (object.kind !== 'schema') this.conflict(object, isData(object) ? MADE_ANEW : 'Its name has been taken since');
    }
  }

  /** What depends on an object that is replaced or retyped is dropped and made again. Nothing else is dropped unasked. */
  private makeWay(): void {
    const { remove, make, change, remade } = this.decisions;
    const comesBack = new Set([...make.values()].filter((object) => !isData(object)).map(({ label }) => label));
    const retyped = [...change.values()].filter(({ kind }) => kind === 'column');
    const going = new Map([...remove, ...retyped.map(({ key }) => [key, this.now.get(key)!] as const)]);
    for (const [key, object] of going) {
      const isRetyped = !remove.has(key);
      const returns =
        isRetyped || (!HOLDS_DATA.includes(object.kind) && (make.has(key) || comesBack.has(object.label)));
      for (const dependent of this.dependents.get(key) ?? []) {
        const keepsItself =
          PROPERTIES.includes(dependent.kind) && (isRetyped || (dependent.parent === key && !make.has(key)));
        const getsOldType = object.kind === 'type' && dependent.kind === 'column' && change.has(dependent.key);
        if (remove.has(dependent.key) || keepsItself || getsOldType) continue;
        if (!(returns || change.has(dependent.key)) || HOLDS_DATA.includes(dependent.kind) || dependent.make === null) {
          const what = isRetyped ? 'its type cannot be changed back' : 'it cannot be removed';
          this.conflict(object, `${dependent.label} depends on it, so ${what}`, false);
          continue;
        }
        remove.set(dependent.key, dependent);
        make.set(dependent.key, change.get(dependent.key) ?? dependent);
        if (!change.delete(dependent.key)) remade.add(dependent.key);
        going.set(dependent.key, dependent);
      }
    }
  }

  /** A definition names other objects by the names of its time. Each must still mean the same, or be made too. */
  private requireNeeds(): void {
    const { make, change, remove, remade, warnings, conflicts } = this.decisions;
    const labels = new Set([...this.staying(), ...make.values()].map(({ label }) => label));
    const isRenaming = [...change.values()].some(({ kind }) => kind === 'name');
    const isThere = (object: SchemaObject, key: string, label: string): boolean => {
      const present = remove.has(key) ? undefined : this.now.get(key);
      if (make.has(key)) return true;
      if (present) return present.label === label || isRenaming || object.kind === 'name';
      return labels.has(label) && (key.startsWith('schema/') || !(key === object.parent && this.differences[key]));
    };
    const hasLeftOut = (key: string): boolean => key in this.differences && !make.has(key) && !change.has(key);
    for (let size = -1; size !== make.size + change.size;) {
      size = make.size + change.size;
      for (const object of [...make.values(), ...change.values()]) {
        const [key, label] = Object.entries(object.needs).find(([other, name]) => !isThere(object, other, name)) ?? [];
        if (key === undefined && object.make !== null) continue;
        make.delete(object.key);
        change.delete(object.key);
        if (!this.now.has(object.key)) labels.delete(object.label);
        const wasThere = remove.delete(object.key);
        if (key === undefined) warnings.push(`Undo cannot make ${object.label} again.`);
        else if (key === object.parent && hasLeftOut(key)) continue;
        else if (!hasLeftOut(key) || isData(object) || (wasThere && remade.has(object.key)))
          this.conflict(
            object,
            `It needs ${label}, which ${hasLeftOut(key) ? 'cannot be put back' : 'is gone or has another name now'}`,
          );
        else if (!conflicts.some(({ skippable }) => !skippable))
          warnings.push(`Undo cannot make ${object.label} again, since that needs ${label}.`);
      }
    }
  }
}

export function decide(differences: Differences, now: Map<string, SchemaObject>): Decisions {
  return new Decider(differences, now).decide();
}
