import { printable } from './format';
import { formatMoment } from './moment';

/** The moment to recover to. Times are ISO 8601 in UTC. */
export type Target =
  | { kind: 'latest' }
  | { kind: 'immediate' }
  | { kind: 'time'; time: string; exclusive?: boolean }
  | { kind: 'xid'; xid: number; exclusive?: boolean }
  | { kind: 'lsn'; lsn: string; exclusive?: boolean }
  | { kind: 'name'; name: string };

/** Reads well after "recover to". `showTime` is for workflows, which must not depend on the host's zone. */
export function describeTarget(
  target: Target,
  showTime = (time: string): string => formatMoment(time, 'exact'),
): string {
  const before = 'exclusive' in target && target.exclusive ? 'just before ' : '';
  switch (target.kind) {
    case 'latest':
      return 'the latest moment';
    case 'immediate':
      return 'the end of the backup';
    case 'time':
      return before + showTime(target.time);
    case 'xid':
      return `${before || 'just after '}transaction ${target.xid}`;
    case 'lsn':
      return `${before}WAL position ${target.lsn}`;
    case 'name':
      return `the mark "${printable(target.name)}"`;
  }
}
