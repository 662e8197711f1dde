import { qualifiedName } from '../changes/names';
import { plural, printable } from '../text/format';
import type { ObjectChange, UndoReport } from '../undo/types';
import { table } from './terminal';

const MOST_LINES = 20;
const ACTIONS: Record<ObjectChange['action'], string> = {
  restore: 'make again',
  revert: 'change back',
  remove: 'remove',
};

function section(heading: string, lines: string[], count = lines.length): string[] {
  const more = count - Math.min(lines.length, MOST_LINES);
  const shown = [...lines.slice(0, MOST_LINES), ...(more > 0 ? [`and ${more.toLocaleString('en-US')} more`] : [])];
  return lines.length === 0 ? [] : ['', heading, ...shown.map((line) => `  ${printable(line)}`)];
}

/** All that the undo does, or would do. */
export function describeUndo({ tables, objects, samples, conflicts, conflictCount, warnings }: UndoReport): string[] {
  const counts = tables.map((row) => [
    qualifiedName(row),
    ...[row.inserted, row.updated, row.deleted].map((count) => count.toLocaleString('en-US')),
  ]);
  const merged = tables.reduce((sum, row) => sum + row.merged, 0);
  return [
    ...(counts.length > 0 ? ['', ...table([['TABLE', 'INSERT', 'UPDATE', 'DELETE'], ...counts], [1, 2, 3])] : []),
    ...(merged > 0
      ? [
          `Of the updated rows, ${plural(merged, 'has', 'have')} been written since in other columns, and those writes stay.`,
        ]
      : []),
    ...section(
      'Objects:',
      objects.map(({ action, object }) => `${ACTIONS[action]} ${object}`),
    ),
    ...section(
      'For example:',
      samples.slice(0, MOST_LINES).map(({ table: name, change }) => `${name}: ${change}`),
    ),
    ...section(
      'Conflicts with later writes:',
      conflicts.map(({ object, row, reason }) => `${object}${row === null ? '' : `, row ${row}`}: ${reason}.`),
      conflictCount,
    ),
    ...(warnings.length > 0 ? ['', ...warnings.map((warning) => `Warning: ${printable(warning)}`)] : []),
  ];
}

/** The last lines, for one that was not applied. */
export function describeRefusal({ conflicts, conflictCount }: UndoReport, wantsFile: boolean): string[] {
  const isSkippable = conflicts.every(({ skippable }) => skippable);
  return [
    '',
    `${wantsFile ? 'No file was written' : 'Nothing was changed'}, because of ${plural(conflictCount, 'conflict')}.`,
    isSkippable
      ? 'With --skip-conflicts, the later writes stay and all the rest is undone.'
      : '--skip-conflicts is no help here. Mend the cause, choose other tables with --table, or get the old rows with --into SCHEMA.',
  ];
}
