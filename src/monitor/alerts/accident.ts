import { describeChange } from '../../changes/describe';
import { suggestedArguments } from '../../changes/suggest-commands';
import type { Watched } from '../../changes/watch';
import type { Message } from '../../notify';
import { printable, shellQuote } from '../../text/format';
import { formatMoment } from '../../text/moment';

/** `flags` lead a command to this cluster. Pure. */
export function accidentMessage(
  incident: Watched['incidents'][number],
  flags: string[],
  isRemote = false,
): Omit<Message, 'cluster' | 'host'> {
  const { sum, goesOn } = incident;
  const { undo, restore, rescue } = suggestedArguments(incident, isRemote);
  const line = (words: string[] | null): string | null =>
    words && ['pgtide', ...words, ...flags].map(shellQuote).join(' ');
  const commands = { undo: line(undo), rescue: line(rescue), restore: line(restore) };
  const database = printable(sum.database ?? `of OID ${sum.databaseOid}`);
  const advice = commands.undo
    ? [
        'If that was a mistake, this takes it back and keeps all that was written since. It shows what it would do, and asks:',
        `  ${commands.undo}`,
      ]
    : ['If that was a mistake, this gets the lost data back:', `  ${commands.rescue ?? commands.restore}`];
  return {
    kind: 'unusual-change',
    severity: 'problem',
    subject: `An unusual destructive change in database ${database}`,
    body: [
      `At ${formatMoment(sum.time)}, transaction ${sum.xid}${sum.transactions > 1 ? ' and those after it' : ''} ${describeChange(sum)}.`,
      '',
      ...(goesOn
        ? ['It was still going on. Once it has stopped, "pgtide changes" prints the command for all of it.', '']
        : []),
      ...advice,
    ].join('\n'),
    data: { incident: sum, undo: commands },
  };
}
