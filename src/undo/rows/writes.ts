// The statements that write the planned rows. They use the names that hold once the undo's renames have run.
import { identifier, qualified } from '../sql';
import { type Merge, type MergedColumn, withRoles } from './merge';

function planned({ oid }: Merge, condition: string): string {
  return `FROM pgtide_plan p WHERE p.tab = ${oid} AND p.active AND ${condition}`;
}

function valueOf({ slot, finalCast }: MergedColumn): string {
  return `p.final[${slot}]::${finalCast}`;
}

/** Before 12, only a list of positions is read without a scan of the whole table. */
function isPlanned(merge: Merge, condition: string): string {
  return `t.ctid = ANY (ARRAY(SELECT p.at ${planned(merge, condition)}))`;
}

export function deletes(merge: Merge): string[] {
  if (!merge.now || merge.isDropped) return [];
  return [`DELETE FROM ONLY ${qualified(merge.final)} t WHERE ${isPlanned(merge, '(p.final IS NULL OR p.reinsert)')}`];
}

export function updates(merge: Merge, major: number): string[] {
  const columns = withRoles(merge, 'kept').filter(({ column }) => !column.isFixed);
  if (!merge.now || merge.isDropped || merge.isRewritten || columns.length === 0) return [];
  const assignments = columns.map((column) => {
    const [name, { slot }] = [identifier(column.finalName), column];
    return `${name} = CASE WHEN p.final[${slot}] IS DISTINCT FROM p.cur[${slot}] THEN ${valueOf(column)} ELSE t.${name} END`;
  });
  const condition = 'p.at IS NOT NULL AND p.final IS NOT NULL AND NOT p.reinsert';
  const rows = `${planned(merge, condition)} AND t.ctid = p.at${major < 12 ? ` AND ${isPlanned(merge, condition)}` : ''}`;
  return [`UPDATE ONLY ${qualified(merge.final)} t SET ${assignments.join(', ')} ${rows}`];
}

/** A row that comes back gets the defaults of the columns that have been added since. */
export function inserts(merge: Merge, major: number): string[] {
  if (merge.isDropped) return [];
  const insert = (columns: MergedColumn[], condition: string): string => {
    const names = columns.length === 0 ? '' : `(${columns.map(({ finalName }) => identifier(finalName)).join(', ')})`;
    return `INSERT INTO ${qualified(merge.final)} ${names} ${major >= 10 ? 'OVERRIDING SYSTEM VALUE' : ''}
      SELECT ${columns.map(valueOf).join(', ')} ${planned(merge, `p.final IS NOT NULL AND ${condition}`)}`;
  };
  const old = withRoles(merge, 'kept', 'retyped', 'restored');
  return [
    insert(old, 'p.at IS NULL'),
    ...(merge.now ? [insert([...old, ...withRoles(merge, 'later')], 'p.reinsert')] : []),
  ];
}
