import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import type { Machine } from './guides-machine';

export type Terminal = Pick<Machine, 'type' | 'serve' | 'configure' | 'sh'>;

export const FOLDER = join(__dirname, '../../docs/guides');

/** The guides that each test file follows. */
export const PARTS = {
  daily: [
    ...['getting-started', 'run-the-service', 'get-alerts', 'use-the-status-page', 'something-went-wrong'],
    ...['verify-backups', 'repair-the-archive', 'set-retention', 'stream-wal', 'try-with-docker'],
  ],
  recovery: [
    'find-an-accident',
    'undo-an-accident',
    'rescue-a-table',
    'recover-in-place',
    'recover-a-copy',
    'lost-disk-or-host',
  ],
  setups: [
    ...['store-in-s3', 'encrypt-backups', 'add-a-second-repository', 'get-data-out'],
    ...['move-from-another-tool', 'upgrade', 'run-your-own-temporal', 'use-a-backup-host'],
  ],
  // By test/e2e.
  stores: ['store-in-azure', 'store-in-gcs', 'store-over-sftp', 'protect-backups'],
  // By test/group.
  group: ['use-patroni', 'recover-a-patroni-group'],
};

/** The only blocks that no test runs, by how they begin, and why. */
export const NOT_RUN = {
  'npm install --global': 'It needs the npm registry. The test of the package packs and installs pgtide.',
  'cp deploy/pgtide.service': 'It needs a running systemd.',
  'ssh -L': 'It needs an SSH server.',
  'docker compose up': 'It needs a Docker engine.',
};

/** The example values in commands that a test replaces with its own. */
const EXAMPLES = {
  time: /(?<=--time ")\d[^"]+/g,
  xid: /(?<=--before |pgtide undo )\d+/g,
  backup: /\d{8}T\d{6}Z-[\da-f]{4}/g,
  segment: /\b[\dA-F]{24}\b/g,
  system: /(?<=--system )\d+/g,
  newData: /\/var\/lib\/postgresql\/17\/main/g,
};

export interface Block {
  guide: string;
  heading: string;
  language: string;
  text: string;
}

export function blocksOf(guide: string): Block[] {
  const blocks: Block[] = [];
  let heading = '';
  const page = readFileSync(join(FOLDER, `${guide}.md`), 'utf8');
  for (const [, title, , language, text] of page.matchAll(/^#+ ([^\n]*)$|^( *)```(\w*)\n(.*?)^\2```$/gms)) {
    if (title) heading = title;
    else blocks.push({ guide, heading, language, text });
  }
  return blocks;
}

/** Takes out what differs between two runs: times, ids, amounts, and the plurals and padding that follow from them. */
function shapeOf(text: string): string {
  return text
    .replace(/\d{4}-\d\d-\d\d[ T][\d:.]+(Z|[+-]\d\d:\d\d)?|\d{8}T\d{6}Z(-[\da-f]+)?/g, '#')
    .replace(/\b[\dA-F]{24}\b|\b[\dA-F]+\/[\dA-F]+\b|\b[\da-f]{8}(-[\da-f]+){4}\b|(?<=[-_])[\da-f]{6,8}\b/g, '#')
    .replace(/\|[.=Bx]+\|/g, '#')
    .replace(/\d+([.,]\d+)*( (bytes?|[kMG]?B|ms|s|min|h|days?)\b)?/g, '#')
    .replace(/(?<=# (WAL )?[a-z]+)s\b/g, '')
    .replace(/ +/g, ' ')
    .replace(/^ | $/gm, '')
    .trim();
}

/** In what a guide shows, three dots stand for any lines, or at the end of a line for the rest of it. */
export function fits(shown: string, real: string): boolean {
  const literal = (text: string) => text.replace(/[.*+?^${}()|[\]\\]/g, '\\$&');
  const lineOf = (line: string) =>
    line === '...' ? '(.*\n)*' : line.endsWith(' ...') ? `${literal(line.slice(0, -4))}.*\n` : `${literal(line)}\n`;
  return new RegExp(`^${shapeOf(shown).split('\n').map(lineOf).join('')}$`).test(`${shapeOf(real)}\n`);
}

/** The commands of a console block, each with the output below it. One goes on after a backslash or a pipe. */
function exchangesOf({ text }: Block): { command: string; shown: string }[] {
  return text
    .split(/^\$ /m)
    .slice(1)
    .map((part) => /^((?:.*[\\|]\n)*.*)\n([^]*)$/.exec(part))
    .map(([, command, shown]) => ({ command, shown }));
}

type Options = Partial<Record<keyof typeof EXAMPLES, string>> & {
  /** The exit code of every command. */
  exit?: number;
  /** Runs before each command, to wait for what a reader would see. */
  before?: (command: string) => unknown;
};

/** Hands out a guide's blocks in the order of the page. With `GUIDES_RECORD=1`, output that does not fit is rewritten. */
export class Reader {
  private readonly left: Block[];

  constructor(guides: string[]) {
    this.left = guides
      .flatMap(blocksOf)
      .filter(({ text }) => !Object.keys(NOT_RUN).some((one) => text.startsWith(one)));
  }

  /** The blocks that have not been taken. */
  unread(): string[] {
    return this.left.map(({ guide, heading, text }) => `${guide}, "${heading}": ${text}`);
  }

  /** The next block under a heading, for the test to use in its own way. */
  take(guide: string, heading: string): Block {
    const index = this.left.findIndex((block) => block.guide === guide && block.heading === heading);
    if (index < 0) throw new Error(`${guide}.md has no more blocks under "${heading}".`);
    return this.left.splice(index, 1)[0];
  }

  /** Gives a function that does what the next block under a heading says, and returns what was printed. */
  open(guide: string, machine: Terminal): (heading: string, options?: Options) => Promise<string> {
    return (heading, options = {}) => follow(this.take(guide, heading), machine, options);
  }
}

/** Holds a block's text against what was really printed. */
export function expectShown(block: Block, shown: string, real: string, rewritten = `${real}\n`): void {
  if (fits(shown, real)) return;
  if (!process.env.GUIDES_RECORD)
    throw new Error(`${block.guide}.md, "${block.heading}", shows:\n${shown}\nBut the output is:\n${real}`);
  const file = join(FOLDER, `${block.guide}.md`);
  const page = readFileSync(file, 'utf8');
  const at = page.indexOf(`\n${block.text}\`\`\``, page.indexOf(`# ${block.heading}\n`)) + 1;
  writeFileSync(file, page.slice(0, at) + rewritten + page.slice(at + block.text.length));
  block.text = rewritten;
}

async function follow(block: Block, machine: Terminal, { exit = 0, before, ...values }: Options): Promise<string> {
  const fill = (text: string) =>
    Object.entries(values).reduce((filled, [name, value]) => filled.replace(EXAMPLES[name], value), text);
  const run = async (command: string) => {
    await before?.(command);
    if (command === 'pgtide serve') return (await machine.serve(command)).output().trimEnd();
    const { code, output } = await machine.type(command);
    if (code !== exit) throw new Error(`In ${block.guide}.md, this exited with ${code}:\n${command}\n${output}`);
    return output;
  };
  if (block.language === 'yaml') {
    await machine.configure(parse(block.text));
    return machine.sh('pgtide list');
  }
  if (block.language === 'sh') return run(fill(block.text));

  expect(block.language).toBe('console');
  const exchanges = exchangesOf(block);
  const outputs: string[] = [];
  for (const exchange of exchanges) {
    const { shown } = exchange;
    const output = await run((exchange.command = fill(exchange.command)));
    outputs.push(output);
    if (fits(shown, output)) continue;
    exchange.shown = output && `${output.replace(/^((Follow it at|-) .*\n)+/gm, '...\n')}\n`;
    expectShown(block, shown, output, exchanges.map((one) => `$ ${one.command}\n${one.shown}`).join(''));
  }
  return outputs.join('\n');
}
