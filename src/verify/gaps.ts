import { type Context, openStore } from '../archive/context';
import type { Gap } from '../archive/spans';
import { PgtideError } from '../errors';
import { acknowledge, acknowledgedGaps, type Hole } from '../repository/acknowledged';
import { Store } from '../repository/store';
import { plural, printable } from '../text/format';
import { formatMoment } from '../text/moment';
import { coverageWithout } from './wal';

/** Stored reports hold sentences, so this must go on matching those of earlier releases. It leaves out an open gap. */
const PAST_GAP = /The archive lacks ([\d,]+) WAL segments? from ([0-9A-F]{24}) on\. (?!.*until a new backup)/;
const ADVICE = / To accept that loss.*/;

export function describeGap({ firstMissing, segments, from, to, open }: Gap): string {
  const lacks = `The archive lacks ${plural(segments, 'WAL segment')} from ${firstMissing} on.`;
  if (open) return `${lacks} No moment after ${formatMoment(from)} can be recovered until a new backup is taken.`;
  const lost = to
    ? `between ${formatMoment(from)} and ${formatMoment(to)}`
    : `of that timeline after ${formatMoment(from)}`;
  return `${lacks} No moment ${lost} can be recovered. To accept that loss, run "pgtide acknowledge ${firstMissing}".`;
}

/** Turns the findings of acknowledged gaps into notes. */
export function excuseGaps<Report extends { findings: string[]; notes: string[]; ok?: boolean }>(
  report: Report,
  isAcknowledged: (gap: Hole) => boolean,
): Report {
  const excused = report.findings.filter((finding) => {
    const [, count, firstMissing] = PAST_GAP.exec(finding) ?? [];
    return count && firstMissing && isAcknowledged({ firstMissing, segments: Number(count.replaceAll(',', '')) });
  });
  if (excused.length === 0) return report;
  const findings = report.findings.filter((finding) => !excused.includes(finding));
  const notes = [...report.notes, ...excused.map((finding) => `Acknowledged: ${finding.replace(ADVICE, '')}`)];
  return { ...report, findings, notes, ok: findings.length === 0 };
}

/** For a gap in either repository that no longer cuts off the present. Safe to repeat. */
export async function acknowledgeGap(
  context: Context,
  { segment, system }: { segment: string; system?: string },
): Promise<{ gap: Gap; changed: boolean }> {
  const store = await openStore(context.cluster, system);
  const gapsIn = async (one: Store): Promise<Gap[]> =>
    (
      await coverageWithout(context, new Store(one.storage, one.key, one.system), {
        segments: new Set(),
        backups: new Set(),
      })
    )?.gaps ?? [];
  const gaps = [...(await gapsIn(store)), ...(store.fallback ? await gapsIn(store.fallback).catch(() => []) : [])];
  const named = gaps.filter(({ firstMissing }) => firstMissing === segment);
  const past = named.filter(({ open }) => !open);
  const [gap] = past;
  if (!gap && named.length > 0) {
    const message = `The gap at ${segment} cuts the present off from every backup, so it cannot be acknowledged yet.`;
    throw new PgtideError('refused', message, 'Take a backup with "pgtide backup" first.');
  }
  if (!gap) {
    const others = [...new Set(gaps.map(({ firstMissing }) => firstMissing))];
    const hint =
      others.length > 0
        ? `Gaps begin at: ${others.join(', ')}.`
        : 'The archive has no gap. A damaged segment becomes one only when its object is removed.';
    throw new PgtideError('refused', `No gap begins at ${printable(segment)}.`, hint);
  }
  const changed = !past.every(await acknowledgedGaps(store));
  for (const each of past) {
    await acknowledge(store, each);
    if (store.fallback) await acknowledge(store.fallback, each).catch(() => undefined);
  }
  return { gap, changed };
}
