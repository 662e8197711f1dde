import { readFile } from 'node:fs/promises';
import { withConnection } from '../postgres/connection';
import { type Journal, recoveryFolder } from '../restore/journal';
import { connectLocked } from '../restore/replay/connect';
import { unlessAbsent, writeDurably } from '../system/files';
import { readObjects, type SchemaObject } from '../undo/schema/objects';
import { noteSequences, type SequenceValues } from '../undo/schema/sequences';
import { SAME_TEXT } from '../undo/sql';
import type { DumpContents } from './contents';
import { sqlAround, surroundingsOf } from './surroundings';

export interface Wrapper {
  before: string;
  after: string;
  /** The labels of what lies outside the tables. */
  needed: string[];
  ties: string[];
  dependents: string[];
}

function labelsOf(objects: SchemaObject[]): string[] {
  return objects.map(({ label }) => label);
}

/** Works out what goes around a dump. With `cuts`, it also cuts the tables' ties in the copy. Safe to repeat. */
export function prepareWrapper(journal: Journal, contents: DumpContents, cuts: boolean): Promise<Wrapper> {
  const path = recoveryFolder(journal, 'wrapper.json');
  return withConnection(connectLocked(journal, contents.database), async (copy) => {
    await copy.rows(`${SAME_TEXT}; SET session_replication_role = replica; SET default_transaction_read_only = off`);
    const all = await readObjects(copy, journal.plan.system.major);
    const surroundings = surroundingsOf(all, contents);
    const { needed, ties, dependents } = surroundings;
    // An earlier attempt may have cut the ties already.
    let wrapper = JSON.parse((await unlessAbsent(readFile(path, 'utf8'))) ?? 'null') as Wrapper | null;
    if (!wrapper) {
      const values: SequenceValues = {};
      await noteSequences(
        copy,
        needed.flatMap(({ kind, relation }) => (kind === 'sequence' ? [relation!] : [])),
        values,
      );
      const [before, after] = sqlAround(surroundings, all, contents, values);
      wrapper = { before, after, needed: labelsOf(needed), ties: labelsOf(ties), dependents: labelsOf(dependents) };
      await writeDurably(path, JSON.stringify(wrapper));
    }
    // Detaching a partition would read the tables that refer to its parent, and those are not in the copy.
    const parents = new Set(ties.flatMap(({ detail }) => detail?.parent ?? []));
    for (const oid of parents)
      for (const { kind, relation, detail } of all)
        if (kind === 'attachment' && relation === oid) parents.add(detail!.parent!);
    const referring = all.filter(
      (object) => parents.has(object.detail?.foreignKey?.parent ?? 0) && !ties.includes(object),
    );
    for (const { remove } of cuts ? [...referring, ...ties] : []) await copy.rows(remove!);
    return wrapper;
  });
}
