// What today's rows must be like for the undo's DDL to be right. Pure.
import { qualifiedName, quoted } from '../changes/names';
import { FIRST_USER_OID } from '../postgres/catalog/rows';
import { ofForeignKey } from './rows/checks';
import type { Column } from './rows/layout';
import { type Merge, type MergedColumn, withRoles } from './rows/merge';
import type { Scene } from './rows/side';
import { differs } from './rows/staging';
import { type Decisions, MADE_ANEW } from './schema/decide';
import { anyOf, block, identifier, ownRowsOf, qualified, textOf } from './sql';

/** It is a conflict if `rows` finds any, or meets a value that it cannot convert. */
export interface Guard {
  object: string;
  reason: string;
  rows: string;
  /** `rows` is run only if this finds any. */
  given?: string;
  skippable: boolean;
  /** If it is skipped, the object of this key is made by `sql`, which may be empty. */
  instead?: { key: string; sql: string };
}

function unplanned({ now }: Merge, condition: string, columns = ''): string {
  return `SELECT ${columns} FROM ONLY ${qualified(now!)} t WHERE NOT EXISTS (SELECT FROM pgtide_plan p WHERE p.at = t.ctid AND p.rel = t.tableoid AND ${condition})`;
}

/** Gives each as `value`. */
function writtenSince(merge: Merge, { slot, column }: MergedColumn): string {
  const value = `t.${identifier(column.name)}`;
  const isUntouched = `EXISTS (SELECT FROM pgtide_change c WHERE c.id = p.id AND c.new[${slot}] = p.cur[${slot}])`;
  return `${unplanned(merge, isUntouched, `${textOf(value)} AS value`)} AND num_nulls(${value}) = 0`;
}

/**
 * A value that was written since has no old form, so it is converted by way of its text. That is right only if it loses
 * nothing, and if the accident's own conversion was a plain cast: not one with USING, or one that depends on the time zone.
 */
function ofRetyped(merge: Merge, retyped: MergedColumn, types: number[]): Guard[] {
  const { slot, column } = retyped;
  const old = retyped.old!;
  const isBuiltIn = ({ typeOid }: Column): boolean => typeOid < FIRST_USER_OID;
  const asToday = (text: string): string => {
    const value = types.includes(old.typeOid) ? `${text}::${old.type}` : text;
    return textOf(`(${isBuiltIn(old) && isBuiltIn(column) ? value : textOf(value)})::${column.type}`);
  };
  const later = writtenSince(merge, retyped);
  const wasNotPlain = `SELECT FROM pgtide_change WHERE tab = ${merge.oid} AND old IS NOT NULL AND new IS NOT NULL AND ${asToday(`old[${slot}]`)} IS DISTINCT FROM new[${slot}]`;
  const object = `COLUMN ${qualifiedName(merge.final)}.${quoted(column.name)}`;
  return [
    {
      object,
      reason: `Values that were written since do not fit its old type, ${old.type}, and would be rounded or cut`,
      rows: `SELECT FROM (${later} OFFSET 0) s WHERE ${asToday('value')} IS DISTINCT FROM value`,
      given: later,
      skippable: true,
    },
    {
      object,
      reason: `The accident converted it with USING or by a time zone, and values that were written since would not be converted back in that way`,
      rows: `${wasNotPlain} LIMIT 1`,
      given: later,
      skippable: true,
    },
  ];
}

/** A row that has lost only a column's value, and is gone, is no conflict. But it may be there under another key. */
function ofLostKeys({ merges, layouts }: Scene): Guard[] {
  const byRoot = new Map<number, string[]>();
  for (const merge of merges.filter(({ now, key, isRewritten }) => now && key && isRewritten)) {
    const hasLost = anyOf(withRoles(merge, 'restored', 'retyped').map((column) => differs('c.old', 'c.new', column)));
    const root = merge.ancestors.find((oid) => layouts.get(oid)?.ancestors.length === 0) ?? merge.now!.oid;
    byRoot.set(root, [...(byRoot.get(root) ?? []), `(c.tab = ${merge.oid} AND ${hasLost})`]);
  }
  return [...byRoot].map(([oid, losses]) => {
    const root = layouts.get(oid)!;
    const gone = `SELECT count(*) FROM pgtide_plan p JOIN pgtide_change c USING (id) WHERE p.at IS NULL AND p.conflict IS NULL AND c.new IS NOT NULL AND ${anyOf(losses)}`;
    return {
      object: `TABLE ${qualifiedName(root)}`,
      reason:
        'Since then some keys have gone and others have come. A row that was given another key would not get its old values',
      rows: `SELECT FROM ${ownRowsOf(root)} t WHERE (${gone}) > 0 AND NOT EXISTS (SELECT FROM pgtide_plan p WHERE p.at = t.ctid AND p.rel = t.tableoid)`,
      skippable: true,
    };
  });
}

function ofTable(merge: Merge, { remove, make }: Decisions, types: number[]): Guard[] {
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
        skippable: false,
      },
    ];
  }
  const wouldLoseData = withRoles(merge, 'removed').map((column): Guard => ({
    object: labelOf(`column/${oid}/${column.slot}`),
    reason: 'It holds values that were written since, so it is not removed',
    rows: writtenSince(merge, column),
    skippable: false,
  }));
  const wouldBeNull = withRoles(merge, 'restored')
    .filter(({ column }) => column.needsValue)
    .map(({ slot }): Guard => ({
      object: labelOf(`column/${oid}/${slot}`),
      reason: 'Rows that were written since have no value for it, so it cannot be NOT NULL',
      rows: unplanned(merge, 'p.active'),
      skippable: true,
      instead: { key: `column/${oid}/${slot}/not-null`, sql: '' },
    }));
  return [
    ...wouldLoseData,
    ...wouldBeNull,
    ...withRoles(merge, 'retyped').flatMap((column) => ofRetyped(merge, column, types)),
  ];
}

export function guardsOf(scene: Scene, decisions: Decisions, types: number[]): Guard[] {
  const orphaned = [...decisions.make.values()].flatMap(({ key, label, make, detail }): Guard[] => {
    const rows = detail?.foreignKey && !make!.endsWith(' NOT VALID') && ofForeignKey(scene, detail.foreignKey).orphans;
    const reason = 'Rows that were written since refer to nothing, so it can come back only as NOT VALID';
    return rows ? [{ object: label, reason, rows, skippable: true, instead: { key, sql: `${make} NOT VALID` } }] : [];
  });
  return [...scene.merges.flatMap((merge) => ofTable(merge, decisions, types)), ...ofLostKeys(scene), ...orphaned];
}

/** Notes the guard's number in `pgtide_unmet` if it is not met. */
export function checkGuard({ rows, given = 'SELECT' }: Guard, number: number): string {
  const note = `INSERT INTO pgtide_unmet SELECT ${number}`;
  const findsAny = (query: string): string => `(SELECT count(*) FROM (${query}) s) > 0`;
  return block(
    `#variable_conflict use_column\nBEGIN IF ${findsAny(given)} THEN ${note} WHERE ${findsAny(rows)}; END IF;
     EXCEPTION WHEN data_exception OR cannot_coerce OR integrity_constraint_violation THEN ${note}; END`,
  );
}
