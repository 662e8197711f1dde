// What today's rows must be like for the undo's DDL to be right. Pure.
import { ofForeignKey, type Scene } from './rows/checks';
import { type Merge, withRoles } from './rows/merge';
import { type Decisions, MADE_ANEW } from './schema/decide';
import { identifier, qualified } from './sql';

/** It is a conflict if `rows` finds any. */
export interface Guard {
  object: string;
  reason: string;
  rows: string;
  /** With `--skip-conflicts`, the object of this key is made by `instead`, which may be empty. */
  skip?: { key: string; instead: string };
}

function unplanned({ now }: Merge, condition: string): string {
  return `SELECT FROM ONLY ${qualified(now!)} t WHERE NOT EXISTS (SELECT FROM pgtide_plan p WHERE p.at = t.ctid AND p.rel = t.tableoid AND ${condition})`;
}

function ofTable(merge: Merge, { remove, make }: Decisions): Guard[] {
  const { oid, now, isDropped } = merge;
  if (!now) return [];
  const labelOf = (key: string): string => (remove.get(key) ?? make.get(key))?.label ?? qualified(now);
  if (isDropped) {
    const object = labelOf(`relation/${oid}`);
    const isReplacement = [...make.values()].some(({ label }) => label === object);
    return [
      {
        object,
        reason: isReplacement ? MADE_ANEW : 'It holds rows that were written since',
        rows: unplanned(merge, 'p.active'),
      },
    ];
  }
  const wouldLoseData = withRoles(merge, 'removed').map(({ slot, column }): Guard => {
    const isUntouched = `EXISTS (SELECT FROM pgtide_change c WHERE c.id = p.id AND c.new[${slot}] = p.cur[${slot}])`;
    const rows = `${unplanned(merge, isUntouched)} AND num_nulls(t.${identifier(column.name)}) = 0`;
    return {
      object: labelOf(`column/${oid}/${slot}`),
      reason: 'It holds values that were written since, so it is not removed',
      rows,
    };
  });
  const wouldBeNull = withRoles(merge, 'restored')
    .filter(({ column }) => column.needsValue)
    .map(({ slot }): Guard => ({
      object: labelOf(`column/${oid}/${slot}`),
      reason: 'Rows that were written since have no value for it, so it cannot be NOT NULL',
      rows: unplanned(merge, 'p.active'),
      skip: { key: `column/${oid}/${slot}/not-null`, instead: '' },
    }));
  return [...wouldLoseData, ...wouldBeNull];
}

export function guardsOf(scene: Scene, decisions: Decisions): Guard[] {
  const orphaned = [...decisions.make.values()].flatMap(({ key, label, make, detail }): Guard[] => {
    const rows = detail?.foreignKey && !make!.endsWith(' NOT VALID') && ofForeignKey(scene, detail.foreignKey).orphans;
    const reason = 'Rows that were written since refer to nothing, so it can come back only as NOT VALID';
    return rows ? [{ object: label, reason, rows, skip: { key, instead: `${make} NOT VALID` } }] : [];
  });
  return [...scene.merges.flatMap((merge) => ofTable(merge, decisions)), ...orphaned];
}
