import { createInterface } from 'node:readline/promises';
import { PgtideError } from '../errors';
import type { JobControl } from '../system/job-control';
import { naming } from '../text/commands';
import { printable } from '../text/format';
import { ProgressMeter } from '../text/progress';

interface Screen {
  /** The cursor stands at the end of a progress line. */
  live: boolean;
  loggedAt: number;
  cluster?: string;
}

const LOGGED_EVERY_MS = 10_000;

/** Several bundles have a copy of this file, and write to one terminal. */
const screen = ((globalThis as { pgtideScreen?: Screen }).pgtideScreen ??= { live: false, loggedAt: 0 });

function clearLive(): void {
  if (screen.live) process.stderr.write('\r\x1b[K');
  screen.live = false;
}

/** Lines stay lines, and nothing else in them can act on the terminal. */
function safe(text: string): string {
  return `${(screen.cluster === undefined ? text : naming(screen.cluster, text)).split('\n').map(printable).join('\n')}\n`;
}

/** From now on, the commands that are printed name this cluster. */
export function nameClusterInCommands(cluster: string): void {
  screen.cluster = cluster;
}

/** A result, on standard output. */
export function print(...lines: string[]): void {
  clearLive();
  if (lines.length > 0) process.stdout.write(safe(lines.join('\n')));
}

export function printJson(value: unknown): void {
  clearLive();
  process.stdout.write(`${JSON.stringify(value, null, 2)}\n`);
}

/** Anything but a result, on standard error. */
export function say(...lines: string[]): void {
  clearLive();
  screen.loggedAt = Date.now();
  if (lines.length > 0) process.stderr.write(safe(lines.join('\n')));
}

/** A line that the next one replaces. Where there is no terminal, one is written now and then. */
export function showProgress(line: string): void {
  if (process.stderr.isTTY) {
    process.stderr.write(`\r\x1b[K  ${printable(line).slice(0, (process.stderr.columns || 80) - 3)}`);
    screen.live = true;
  } else if (Date.now() - (screen.loggedAt ||= Date.now()) > LOGGED_EVERY_MS) say(`  ${line}`);
}

/** For work that this command waits for itself. */
export function terminalJob(): JobControl {
  const meter = new ProgressMeter();
  return { signal: new AbortController().signal, progress: (progress) => showProgress(meter.describe(progress)) };
}

/** Columns as wide as their widest cell. Those in `right` are aligned right. */
export function table(rows: string[][], right: number[] = []): string[] {
  const cells = rows.map((row) => row.map(printable));
  const width = (column: number): number =>
    cells.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0);
  const widths = cells[0]?.map((_, column) => width(column)) ?? [];
  const pad = (cell: string, column: number): string =>
    cell[right.includes(column) ? 'padStart' : 'padEnd'](widths[column] ?? 0);
  return cells.map((row) => row.map(pad).join('  ').trimEnd());
}

/** Goes on only if the user says yes. No answer at all, as from a script, is a wrong call. */
export async function confirm(question: string): Promise<void> {
  clearLive();
  const lines = createInterface({ input: process.stdin, output: process.stderr });
  const closed = new Promise<null>((resolve) => lines.once('close', () => setImmediate(resolve, null)));
  const answer = await Promise.race([lines.question(`${printable(question)} [yes/no] `).catch(() => null), closed]);
  lines.close();
  if (answer === null || !process.stdin.isTTY) process.stderr.write('\n');
  if (answer === null)
    throw new PgtideError(
      'usage',
      'There was no answer, and nothing was changed.',
      process.stdin.isTTY ? undefined : 'Pass --yes to go on without being asked.',
    );
  if (!/^y(es)?$/i.test(answer.trim())) throw new PgtideError('refused', 'Nothing was changed.');
}
