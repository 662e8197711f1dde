import { Command } from 'commander';
import { describeChange, describeStanding } from '../../changes/describe';
import { DEFAULT_MIN_ROWS } from '../../changes/filter';
import type { Incident } from '../../changes/incidents';
import type { ChangeList } from '../../changes/list';
import { suggestedArguments, type Suggestions } from '../../changes/suggest-commands';
import { PgtideError } from '../../errors';
import { plural, printable } from '../../text/format';
import { formatMoment, type Moment, now, toIso } from '../../text/moment';
import { commandLine } from '../command-line';
import { action, type Invocation } from '../invocation';
import { example, wholeNumber, withSource } from '../options';
import { table } from '../terminal';

interface Flags {
  since?: string;
  until?: string;
  table?: string;
  database?: string;
  minRows?: number;
  timeline?: number;
}

const NOTHING_UNUSUAL = 'Nothing stands out. To take one of these back all the same, give its id to "pgtide undo".';
const DAY: Moment = 86_400e6;

function suggestedCommands(invocation: Invocation<Flags>, incident: Incident, isRemote: boolean): Suggestions<string> {
  const { repository, system, mirror } = invocation.flags;
  const isElsewhere = (repository ?? system) !== undefined;
  const { undo, restore, rewind, rescue } = suggestedArguments(incident, isElsewhere || isRemote);
  return {
    undo: undo && !isElsewhere && !mirror ? commandLine(invocation, undo) : null,
    restore: commandLine(invocation, restore),
    rewind: rewind && commandLine(invocation, rewind),
    rescue: rescue && commandLine(invocation, rescue),
  };
}

function describeChanges({ changes }: ChangeList): string[] {
  const withTimeline = changes.some(({ abandoned, timeline }) => abandoned || timeline !== changes[0]?.timeline);
  const rows = changes.map((change) => [
    formatMoment(change.time),
    String(change.xid),
    ...(withTimeline ? [`${change.timeline}${change.abandoned ? ' (abandoned)' : ''}`] : []),
    change.database ?? `OID ${change.databaseOid}`,
    [
      describeChange(change),
      ...[describeStanding(change), change.caveats.join(' ')].filter(Boolean).map((note) => `[${note}]`),
    ].join(' '),
  ]);
  return table([['COMMITTED', 'XID', ...(withTimeline ? ['TIMELINE'] : []), 'DATABASE', 'CHANGE'], ...rows], [1]);
}

function describeSuggestions({ sum }: Incident, { undo, restore, rewind, rescue }: Suggestions<string>): string[] {
  const which = sum.transactions > 1 ? `begins with transaction ${sum.xid}. It` : `is transaction ${sum.xid}, which`;
  return [
    '',
    `The likeliest accident ${which} ${describeChange(sum)}.`,
    ...(sum.abandoned ? ['It is not part of the live history.'] : []),
    ...(undo
      ? ['To take it back on the running server, and keep all that was written since (it asks first):', `  ${undo}`]
      : []),
    ...(rescue ? ['To get the lost data into a file:', `  ${rescue}`] : []),
    'To recover the whole cluster to just before it:',
    `  ${restore}`,
    ...(rewind ? ['Or, faster and without room for a second copy, if the disk is sound:', `  ${rewind}`] : []),
  ];
}

/** Says what was not looked for, so that nobody takes it for an all-clear. */
function describeNothing({ table, database, minRows = DEFAULT_MIN_ROWS }: Flags, when: string): string[] {
  const where =
    (table === undefined ? '' : ` to a table named ${table}`) +
    (database === undefined ? '' : ` in a database named ${database}`);
  return [
    `No destructive change${printable(where)} was found ${when}.`,
    ...(minRows > 1
      ? [`Deletes and updates of fewer than ${plural(minRows, 'row')} are left out; --min-rows 1 shows them.`]
      : []),
  ];
}

async function changes(invocation: Invocation<Flags>): Promise<void> {
  const { flags } = invocation;
  const { parseSince } = await import('../../text/parse-time');
  const until = flags.until === undefined ? undefined : parseSince(flags.until, { now: now() });
  const since = flags.since === undefined ? (until ?? now()) - DAY : parseSince(flags.since, { now: now() });
  if (until !== undefined && until < since) {
    throw new PgtideError('usage', `--until (${formatMoment(until)}) lies before --since (${formatMoment(since)}).`);
  }
  const { table, database, minRows, timeline, system } = flags;
  const span = { since: toIso(since), until: until === undefined ? undefined : toIso(until) };
  const list = await invocation.ask('listChanges', { ...span, table, database, minRows, timeline, system });

  const { changes: found, incident, incomplete } = list;
  const undo = incident && suggestedCommands(invocation, incident, (await invocation.cluster()).remote !== undefined);
  const when = `since ${formatMoment(since)}${until === undefined ? '' : ` until ${formatMoment(until)}`}`;
  invocation.report({ ...span, ...list, incident: incident?.sum ?? null, undo }, [
    ...(found.length > 0 ? describeChanges(list) : describeNothing(flags, when)),
    ...incomplete,
    ...(incident && undo ? describeSuggestions(incident, undo) : []),
    ...(found.length > 0 && !incident ? ['', NOTHING_UNUSUAL] : []),
  ]);
}

export function changesCommand(): Command {
  const command = new Command('changes')
    .description('List the transactions that dropped, truncated, deleted or updated much')
    .option('--since <time>', 'a time, or how long ago, such as 2h (default: 24 hours before the end)')
    .option('--until <time>', 'the end of the search (default: now)')
    .option('--table <name>', 'only changes to this table or its partitions')
    .option('--database <name>', 'only changes in this database')
    .option('--min-rows <number>', 'the fewest rows that count as many (default: 100)', wholeNumber(1, 2 ** 53 - 1))
    .option('--timeline <number>', 'follow this timeline, not those that were live', wholeNumber(1, 2 ** 32 - 1))
    .action(action(changes));
  return example(withSource(command), 'pgtide changes', 'pgtide changes --since 2h --table orders --min-rows 1');
}
