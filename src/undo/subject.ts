import { listSome, plural, printable } from '../text/format';
import type { UndoReport } from './types';

export function subjectOf({ undone, database }: UndoReport): string {
  const which =
    undone.length > 5
      ? plural(undone.length, 'transaction')
      : `transaction${undone.length > 1 ? 's' : ''} ${listSome(undone.map(String))}`;
  return `${which} in database ${printable(database)}`;
}
