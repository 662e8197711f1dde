import { describeChange, describeStanding } from '../changes/describe';
import { findIncidents, type Incident } from '../changes/incidents';
import { suggestedArguments } from '../changes/suggest-commands';
import { isCounted, type ListedChange } from '../changes/types';
import type { MarkInfo } from '../monitor/observe/marks';
import type { Status } from '../monitor/serve-health';
import { formatBytes, formatDuration, plural, printable } from '../text/format';
import { formatMoment, fromIso, type Moment } from '../text/moment';

export type Shape = 'full' | 'incremental' | 'mark' | 'drill' | 'failure' | 'recovery' | 'gap' | 'loss' | 'edit';

/** A command of pgtide, and what it is for. */
export interface Offer {
  purpose: string;
  words: string[];
}

/** Something that happened to a cluster. Its texts are plain, and on one line. */
export interface Event {
  id: string;
  shape: Shape;
  at: Moment;
  timeline: number;
  title: string;
  detail: string;
  notes: string[];
  offers: Offer[];
}

export const BY_REWIND = 'Or do that faster, by putting back only the pages that changed';

export function changeId({ timeline, lsn, databaseOid }: ListedChange): string {
  return `change-${timeline}-${lsn}-${databaseOid}`;
}

/** The commands are those of its whole incident. */
function changeEvent(change: ListedChange, incident: Incident = { changes: [change], sum: change }): Event {
  const { xid, time, timeline, databaseOid, database, kind, abandoned, caveats, undoneBy } = change;
  const { undo, restore, rewind, rescue } = suggestedArguments(incident);
  const standing = abandoned ? 'undone' : describeStanding(change);
  const whole = `It is part of an incident that ${describeChange(incident.sum)}. The commands cover all of that.`;
  const text = describeChange(change);
  return {
    id: changeId(change),
    shape: isCounted(kind) ? 'edit' : 'loss',
    at: fromIso(time),
    timeline,
    title: text.charAt(0).toUpperCase() + text.slice(1),
    detail: `transaction ${xid} in ${printable(database ?? `database ${databaseOid}`)}${standing && `, ${standing}`}`,
    notes: [
      ...(abandoned ? ['It is not part of the live history.'] : []),
      ...(incident.changes.length > 1 ? [whole] : []),
      ...caveats,
    ],
    offers: [
      ...(undo && undoneBy === null ? [{ purpose: 'Take it back, and keep all written since', words: undo }] : []),
      { purpose: 'Recover the whole cluster to just before it', words: restore },
      ...(rewind ? [{ purpose: BY_REWIND, words: rewind }] : []),
      ...(rescue ? [{ purpose: 'Or get the lost data into a file', words: rescue }] : []),
    ],
  };
}

export function changeEvents(changes: ListedChange[]): Event[] {
  const incidents = new Map(
    findIncidents(changes).flatMap((incident) => incident.changes.map((change) => [change, incident] as const)),
  );
  return changes.map((change) => changeEvent(change, incidents.get(change)));
}

function backupEvent(backup: Status['backups'][number]): Event {
  const { id, kind, stoppedAt, timeline, label, databaseBytes, storedBytes, pinned, warnings } = backup;
  return {
    id: `backup-${id}`,
    shape: kind,
    at: fromIso(stoppedAt),
    timeline,
    title: `${kind === 'full' ? 'Full' : 'Incremental'} backup${label ? `: ${printable(label)}` : ''}`,
    detail: `${formatBytes(databaseBytes)}, stored in ${formatBytes(storedBytes)}${pinned ? ', pinned' : ''}`,
    notes: warnings,
    offers: [{ purpose: 'Recover to the end of this backup', words: ['restore', '--backup', id, '--immediate'] }],
  };
}

/** A name leads to the last mark that has it. One that does not, or cannot be shown as it is, goes by its position. */
function markEvent(mark: MarkInfo, marks: MarkInfo[]): Event {
  const { name, time, lsn, timeline } = mark;
  const byName = printable(name) === name && marks.every((other) => other === mark || other.name !== name);
  const target = byName ? ['--name', name] : ['--lsn', lsn, '--timeline', String(timeline)];
  return {
    id: `mark-${timeline}-${lsn}`,
    shape: 'mark',
    at: fromIso(time),
    timeline,
    title: `Mark: ${printable(name)}`,
    detail: `at ${lsn}`,
    notes: [],
    offers: [{ purpose: 'Recover to this mark', words: ['restore', ...target] }],
  };
}

function drillEvent({ at, ok, target, recoveryMs, findings }: Status['drills'][number], status: Status): Event {
  const live = status.timelines.findLast(({ liveSince }) => liveSince !== null && fromIso(liveSince) <= fromIso(at));
  return {
    id: `drill-${at}`,
    shape: ok ? 'drill' : 'failure',
    at: fromIso(at),
    timeline: live?.timeline ?? status.timelines[0]?.timeline ?? 1,
    title: ok ? 'Drill passed' : 'Drill failed',
    detail: recoveryMs === null ? 'nothing was recovered' : `recovered in ${formatDuration(recoveryMs)}`,
    notes: [...(target ? [`Its target was ${formatMoment(target)}.`] : []), ...findings],
    offers: [],
  };
}

function recoveryEvent({ recovery, kind, at, timeline, reason }: Status['recoveries'][number]): Event {
  const name = { recovery: 'Recovery', rollback: 'Rollback', failure: 'Failed recovery' }[kind];
  return {
    id: `${kind}-${recovery}`,
    shape: kind === 'failure' ? 'failure' : 'recovery',
    at: fromIso(at),
    timeline,
    title: reason ? `${name}: ${printable(reason)}` : name,
    detail: `timeline ${timeline} is live from here`,
    notes: [],
    offers: [],
  };
}

function gapEvent({ timeline, firstMissing, segments, from, to, acknowledged }: Status['gaps'][number]): Event {
  const until = to ? `until ${formatMoment(to)}` : 'until the next backup';
  return {
    id: `gap-${firstMissing}`,
    shape: 'gap',
    at: fromIso(from),
    timeline,
    title: 'Gap in the archive',
    detail: `${plural(segments, 'WAL file')} missing${acknowledged ? ', acknowledged' : ''}`,
    notes: [`The first is ${firstMissing}. No moment from here ${until} can be recovered.`],
    offers: [],
  };
}

/** Everything but destructive changes, oldest first. */
export function archiveEvents(status: Status): Event[] {
  return [
    ...status.backups.map(backupEvent),
    ...status.marks.map((mark) => markEvent(mark, status.marks)),
    ...status.drills.map((drill) => drillEvent(drill, status)),
    ...status.recoveries.map(recoveryEvent),
    ...status.gaps.map(gapEvent),
  ].sort((a, b) => a.at - b.at);
}
