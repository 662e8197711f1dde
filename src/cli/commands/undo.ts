import { Command, InvalidArgumentError, Option } from 'commander';
import type { XidRange } from '../../changes/types';
import { PgtideError } from '../../errors';
import { formatDuration, listSome, plural } from '../../text/format';
import { now, toIso } from '../../text/moment';
import { subjectOf } from '../../undo/subject';
import type { UndoOutcome, UndoReport, UndoRequest } from '../../undo/types';
import { withTemporal } from '../bundles';
import { commandLine } from '../command-line';
import { describeRefusal, describeUndo } from '../describe-undo';
import { action, type Invocation } from '../invocation';
import { example, path, repeated, wholeNumber, xid } from '../options';
import { collect, OutputFile } from '../output-file';
import type { Temporal } from '../temporal';
import { confirm, say } from '../terminal';

interface Flags {
  since?: string;
  until?: string;
  like?: number[];
  table?: string[];
  timeline?: number;
  into?: string;
  skipConflicts?: boolean;
  dryRun?: boolean;
  out?: string;
  overwrite?: boolean;
  yes?: boolean;
  /** The command itself collects the report, so it must stay. */
  detach?: never;
}

/** One at a time on a cluster. */
const JOB = 'undo';

function rangeOf(text: string): XidRange {
  const [first = '', last = first, ...rest] = text.split('-');
  const range: XidRange = [xid(first), xid(last)];
  if (rest.length === 0 && range[0] <= range[1]) return range;
  throw new InvalidArgumentError('A range goes from the lower transaction id to the higher, such as 7421-7430.');
}

async function spanOf({ since, until, table, like }: Flags, hasXids: boolean): Promise<UndoRequest['span']> {
  const hint = '"pgtide changes" prints the command for an accident.';
  if (hasXids && (since ?? until ?? like) !== undefined)
    throw new PgtideError('usage', 'Give either transaction ids, or --since and --until.', hint);
  if (hasXids) return undefined;
  if (since === undefined || until === undefined || !(table ?? like))
    throw new PgtideError('usage', 'Name the transactions to undo, or give --since, --until and --table.', hint);
  const { parseSince } = await import('../../text/parse-time');
  const [from, to] = [since, until].map((text) => parseSince(text, { now: now() })) as [number, number];
  if (to < from) throw new PgtideError('usage', '--until lies before --since.');
  return { since: toIso(from), until: toIso(to) };
}

function summaryOf({ xids, span }: UndoRequest): string {
  return span
    ? `Undo of what was committed from ${span.since} to ${span.until}`
    : `Undo of transaction ${listSome(xids.map((range) => [...new Set(range)].join('-')))}`;
}

/** A run that only waits for a command that has gone is in the way, and its preview is stale. */
async function releaseWaiting(temporal: Temporal, asked: unknown): Promise<void> {
  const memo = (await temporal.running(JOB))?.memo;
  const isOurs = memo?.asked === JSON.stringify(asked);
  if (memo && (memo.ended ? !isOurs : memo.previewed && !memo.confirmed)) await temporal.release(JOB);
}

function conclusionOf(report: UndoReport, invocation: Invocation<Flags>): string[] {
  const { dryRun, out, into } = invocation.flags;
  const { applied, blocked, conflictCount, tables, objects, lockedMs } = report;
  const skipped = conflictCount > 0 ? `, but for ${plural(conflictCount, 'conflict')}` : '';
  if (blocked) return describeRefusal(report, out !== undefined);
  if (applied && into !== undefined) return ['', `The old rows are in schema ${into}. Drop it when you are done.`];
  if (applied) {
    const locked = `Its locks were held for ${formatDuration(lockedMs ?? 0)}.`;
    return [
      '',
      `Undid ${subjectOf(report)}${skipped}. ${locked}`,
      `To take this back, run: ${commandLine(invocation, ['undo', String(report.xid)])}`,
    ];
  }
  if (tables.length + objects.length === 0) return ['', `There is nothing that undo can take back${skipped}.`];
  return [
    '',
    dryRun
      ? 'This was a dry run, and nothing was changed.'
      : `Nothing was changed. The SQL is in ${out}; run it once, with psql, as a superuser.`,
  ];
}

async function undo(invocation: Invocation<Flags>, ...words: string[]): Promise<void> {
  const { flags } = invocation;
  const { like = [], table: tables = [], timeline, into, skipConflicts = false, dryRun, out, yes } = flags;
  const span = await spanOf(flags, words.length > 0);
  const request: UndoRequest = {
    xids: words.map(rangeOf),
    span,
    like,
    tables,
    timeline,
    into,
    skipConflicts,
    writesScript: out !== undefined,
  };
  await invocation.cluster();
  const file = out === undefined ? null : new OutputFile(out, flags.overwrite ?? false);
  await file?.check();
  const mode = dryRun || file ? 'look' : yes ? 'apply' : 'ask';
  // "10 minutes ago" must find the same run a minute later.
  const asked = { ...request, span: [flags.since, flags.until], mode };

  await withTemporal(invocation, async (temporal) => {
    await releaseWaiting(temporal, asked);
    const isApproved = mode === 'apply' || (await temporal.running(JOB))?.memo.confirmed === true;
    const input = (): unknown => temporal.sign(mode === 'apply' ? 'undo' : 'preview-undo', request);
    const untilMemo = isApproved ? 'ended' : 'previewed';
    const { id, ready } = (await temporal.run<UndoOutcome>({
      job: JOB,
      type: 'undo',
      summary: summaryOf(request),
      asked,
      input,
      untilMemo,
    }))!;
    const waiting = await temporal.running(JOB);
    let report = await invocation.ask('readUndoReport', { id });
    let shown: string[] = [];
    if (file && ready) await file.write(collect(invocation, id));
    if (mode === 'ask' && !isApproved && ready && waiting) {
      say('', `To undo ${subjectOf(report)}, pgtide would do this:`, ...(shown = describeUndo(report)), '');
      await confirm('Apply it to the running server?').catch(async (error: unknown) => {
        await temporal.release(JOB);
        throw error;
      });
      await temporal.update(
        waiting,
        'confirm',
        await temporal.sign('undo', { confirms: waiting.memo.request }),
        'ended',
      );
      report = await invocation.ask('readUndoReport', { id });
    }
    await temporal.release(JOB);
    const details = describeUndo(report);
    const heading = report.applied ? 'pgtide did this:' : `To undo ${subjectOf(report)}, pgtide would do this:`;
    const isNews = details.length > 0 && details.join() !== shown.join();
    const lines = [...(isNews ? [heading, ...details] : []), ...conclusionOf(report, invocation)];
    invocation.report({ ...report, file: file && ready ? file.path : null }, lines);
    if (report.blocked) process.exitCode = 1;
  });
}

export function undoCommand(): Command {
  const command = new Command('undo')
    .description('Take back transactions on the running server, and keep all that was written since')
    .argument('[xid...]', 'transaction ids, or ranges such as 7421-7430', (text: string) => rangeOf(text))
    .option('--table <name>', 'only changes to this table or its partitions; may be repeated', repeated)
    .option('--since <time>', 'in place of ids: what was committed from this time on')
    .option('--until <time>', 'and up to this time')
    .option(
      '--like <xid>',
      'in that span, only transactions that wrote like this one; may be repeated',
      (text: string, xids: number[] = []) => [...xids, xid(text)],
    )
    .option('--skip-conflicts', 'where a later write is in conflict, keep that write and undo the rest')
    .option('--into <schema>', 'change no table, and put the old rows into this new schema')
    .option('--dry-run', 'show what it would change, and stop')
    .addOption(
      new Option('--out <file>', 'write the undo as SQL, and change nothing').argParser(path).conflicts('dryRun'),
    )
    .option('--overwrite', 'replace that file if it exists')
    .option('--timeline <number>', 'the timeline on which the ids were given out', wholeNumber(1, 2 ** 32 - 1))
    .option('-y, --yes', 'do not ask before applying it')
    .action(action(undo));
  return example(
    command,
    'pgtide undo 7421',
    'pgtide undo 7421 --table orders --skip-conflicts',
    'pgtide undo --since "14:05" --until "14:07" --table orders --dry-run',
  );
}
