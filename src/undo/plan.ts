// From what the transactions did and what the server has today, to the SQL of one transaction. Pure.
import { qualifiedName } from '../changes/names';
import { refused } from '../errors';
import { FIRST_USER_OID } from '../postgres/catalog/rows';
import { printable } from '../text/format';
import { checkGuard, type Guard, guardsOf } from './guards';
import type { Present } from './present';
import type { Past } from './past-file';
import { checkConstraints } from './rows/checks';
import type { Layout } from './rows/layout';
import { CREATE_PLAN, CREATE_UNMET, INDEX_PLAN, match } from './rows/match';
import { type Merge, planMerge, withRoles } from './rows/merge';
import { rechecks } from './rows/rechecks';
import type { Scene } from './rows/side';
import { stage } from './rows/staging';
import { deletes, inserts, updates } from './rows/writes';
import { decide, type Decisions } from './schema/decide';
import { byKey } from './schema/differences';
import { ddlOf, describeDecisions } from './schema/statements';
import { block, identifier, literal, qualified } from './sql';
import type { Conflict, ObjectChange } from './types';

/** The statements run in this order, after the images have been loaded. */
export interface UndoPlan {
  stage: string[];
  locks: Lock[];
  /** These fill `pgtide_plan` and `pgtide_unmet`, and write to nothing else. */
  check: string[];
  write: string[];
  merges: Merge[];
  guards: Guard[];
  objects: ObjectChange[];
  /** Those that the catalogs alone show. */
  conflicts: Conflict[];
  warnings: string[];
}

export interface Lock {
  table: string;
  sql: string;
}

function mergesOf(past: Past, present: Present, decisions: Decisions): Merge[] {
  const { make, remove, conflicts, warnings } = decisions;
  const layouts = new Map(present.layouts.map((layout) => [layout.oid, layout]));
  return past.tables.flatMap((history) => {
    const { oid, before, after } = history;
    const [key, now] = [`relation/${oid}`, layouts.get(present.successors[oid] ?? oid)];
    const merge = (layout: Layout | null): Merge[] => [
      planMerge(history, layout, decisions, past.stepped.includes(oid)),
    ];
    if (!before) return now && remove.has(key) ? merge(now) : [];
    if (after ? now : make.has(key)) return merge(now ?? null);
    const object = `TABLE ${qualifiedName(before)}`;
    if (after)
      conflicts.push({
        object,
        row: null,
        reason: 'It has been dropped since. Undo that first, or get the old rows with --into SCHEMA',
        skippable: true,
      });
    else if (!(key in past.differences))
      warnings.push(`${object} belongs to an extension, so its rows do not come back. --into SCHEMA gives them.`);
    return [];
  });
}

/** Column changes are known from the WAL, and again from the copy's catalogs. If only the latter saw one, no rows were read. */
function requireRowsRead({ tables }: Past, { layouts }: Present, { make }: Decisions): void {
  for (const { kind, relation, parent, label } of make.values()) {
    const layout = layouts.find(({ oid }) => oid === relation);
    if (kind !== 'column' || make.has(parent!) || layout?.kind !== 'r' || !layout.isLogged) continue;
    if (tables.some(({ oid, wasReadWhole }) => oid === relation && wasReadWhole)) continue;
    throw refused(`The values of ${printable(label)} could not be read.`, 'Get them with "pgtide rescue".');
  }
}

function warningsOf({ tables }: Past, merges: Merge[], { make }: Decisions): string[] {
  const ofColumns = merges.flatMap((merge) => {
    const table = qualifiedName(merge.final);
    const lacking = tables
      .find(({ oid }) => oid === merge.oid)
      ?.after?.columns.filter(({ number }) => !merge.columns.some(({ slot }) => slot === number));
    return [
      ...withRoles(merge, 'restored').map(
        ({ column }) =>
          `Column ${column.name} comes back as the last one of ${table}. Rows that were inserted since get its default.`,
      ),
      ...merge.columns
        .filter(({ wasRetypedSince }) => wasRetypedSince)
        .map(
          ({ column }) =>
            `Column ${column.name} of ${table} has another type by now. Its old values come back without the conversion that the others had.`,
        ),
      ...(lacking ?? []).map(
        ({ name }) => `Column ${name} of ${table} has been dropped since, so its old values are left out.`,
      ),
    ];
  });
  const refreshed = [...make.values()].filter(({ detail }) => detail?.refresh);
  const withOids = tables.flatMap(({ oid, before }) =>
    before?.hasOids && oid >= FIRST_USER_OID ? [`Rows that come back into ${qualifiedName(before)} get new OIDs.`] : [],
  );
  return [...ofColumns, ...withOids, ...refreshed.map(({ label }) => `${label} is filled from today's rows.`)];
}

/** Rows are written under a lock that lets others read. DDL needs its tables to itself. */
function locksOf({ layouts }: Present, merges: Merge[], { remove, make, change }: Decisions): Lock[] {
  const altered = [...remove.values(), ...make.values(), ...change.values()].filter(
    ({ kind }) => kind !== 'grant' && kind !== 'comment',
  );
  const exclusive = new Set(
    altered.flatMap(({ relation, detail }) => [relation, detail?.parent, detail?.foreignKey?.parent]),
  );
  const written = new Set(merges.map(({ now }) => now?.oid));
  return layouts
    .filter(({ oid }) => exclusive.has(oid) || written.has(oid))
    .map((layout) => ({
      table: qualifiedName(layout),
      sql: `LOCK TABLE ONLY ${qualified(layout)} IN ${exclusive.has(layout.oid) ? 'ACCESS ' : ''}EXCLUSIVE MODE`,
    }));
}

function sceneOf({ layouts, types }: Present, merges: Merge[], { remove, make, change }: Decisions): Scene {
  const known = new Set([...types, ...layouts.flatMap(({ columns }) => columns.map(({ typeOid }) => typeOid))]);
  return {
    merges,
    layouts: new Map(layouts.map((layout) => [layout.oid, layout])),
    isStable: (table, { number, typeOid }) => {
      const key = `column/${table}/${number}`;
      const staysWithTable = !change.has(key) && (make.has(`relation/${table}`) || remove.has(`relation/${table}`));
      return known.has(typeOid) && (staysWithTable || !(remove.has(key) || change.has(key)));
    },
  };
}

export function planUndo(past: Past, present: Present): UndoPlan {
  const { major, sequences } = past;
  const now = byKey(present.objects);
  const decisions = decide(past.differences, now);
  const { remove, make } = decisions;
  requireRowsRead(past, present, decisions);
  const merges = mergesOf(past, present, decisions);
  const scene = sceneOf(present, merges, decisions);
  const guards = guardsOf(scene, decisions, present.types);
  const ddl = ddlOf(decisions, { now, sequences, defaultGrantees: present.defaultGrantees });

  const stays = (word: string, table: number, name: string): boolean => !remove.has(`${word}/${table}/${name}`);
  const constraints = {
    uniques: present.uniques.filter(
      ({ table, name }) => stays('INDEX', table, name) && stays('CONSTRAINT', table, name),
    ),
    checks: present.checks.filter(({ table, name }) => stays('CONSTRAINT', table, name)),
    bounds: [...remove.values(), ...make.values()].some(({ kind }) => kind === 'attachment') ? [] : present.bounds,
    foreignKeys: [
      ...present.foreignKeys.filter(({ child, name }) => stays('CONSTRAINT', child, name)),
      ...[...make.values()].flatMap(({ detail }) => detail?.foreignKey ?? []),
    ],
  };
  const silenced = present.insistent.flatMap(({ table, word, name, mode }) => {
    const merge = merges.find((other) => other.now?.oid === table && !other.isDropped);
    const alter = (how: string): string =>
      `ALTER TABLE ONLY ${qualified(merge!.final)} ${how} ${word} ${identifier(name)}`;
    return merge && stays(word, table, name) ? [{ off: alter('DISABLE'), on: alter(`ENABLE ${mode}`) }] : [];
  });
  const guarded = ({ key, sql }: { key: string; sql: string }): string => {
    const number = guards.findIndex(({ instead }) => instead?.key === key);
    const run = (statement: string): string => (statement ? `EXECUTE ${literal(statement)};` : 'NULL;');
    return number < 0
      ? sql
      : block(
          `BEGIN IF EXISTS (SELECT FROM pgtide_unmet WHERE guard = ${number}) THEN ${run(guards[number]!.instead!.sql)} ELSE ${run(sql)} END IF; END`,
        );
  };
  return {
    stage: stage(merges),
    locks: locksOf(present, merges, decisions),
    check: [
      CREATE_PLAN,
      ...merges.flatMap((merge) => match(merge, present)),
      ...INDEX_PLAN,
      ...checkConstraints(scene, constraints),
      CREATE_UNMET,
      ...guards.map(checkGuard),
    ],
    write: [
      ...ddl.first,
      ...silenced.map(({ off }) => off),
      ...merges.flatMap(deletes),
      ...merges.flatMap((merge) => updates(merge, major)),
      ...ddl.middle,
      ...merges.flatMap((merge) => inserts(merge, major)),
      ...silenced.map(({ on }) => on),
      ...ddl.last.map(guarded),
      ...rechecks(scene, present),
    ],
    merges,
    guards,
    objects: describeDecisions(decisions),
    conflicts: decisions.conflicts,
    warnings: [...past.warnings, ...decisions.warnings, ...warningsOf(past, merges, decisions)],
  };
}
