import { dirname, resolve } from 'node:path';

/** A system call that succeeded. `began` and `ended` are line numbers, since the calls of threads overlap. */
export interface Syscall {
  name: string;
  /** Absolute: the file of a leading descriptor, or else the paths that the call names. */
  paths: string[];
  /** The arguments as strace prints them. */
  text: string;
  began: number;
  ended: number;
}

const WRITES = /^(p?write(v2?|64)?|ftruncate|fallocate|sendfile)$/;
const SYNCS = /^(f(data)?sync|syncfs)$/;
const TRACED =
  '/^(p?write(v2?|64)?|ftruncate|fallocate|sendfile|copy_file_range|f(data)?sync|' +
  '(open|mkdir|rename|link|symlink|unlink)(at2?)?|rmdir|syncfs|utimensat)$';

/** The arguments that make `strace` record `command`, with its threads and children, in the file `output`. */
export function straceArguments(output: string, command: string[]): string[] {
  // Work that goes through io_uring would not show.
  return ['-f', '-qq', '-y', '-s', '0', '-E', 'UV_USE_IO_URING=0', '-e', `trace=${TRACED}`, '-o', output, ...command];
}

function pathsOf(name: string, text: string, cwd: string): string[] {
  const descriptors = [...text.matchAll(/\d+<([^>]*)>/g)].map((match) => match[1]!);
  if (name === 'copy_file_range') return descriptors.slice(1, 2);
  if (WRITES.test(name) || SYNCS.test(name)) return descriptors.slice(0, 1);
  const named = [...text.matchAll(/(?:<([^>]*)>, )?"((?:[^"\\]|\\.)*)"/g)];
  return named.map(([, folder = cwd, path]) => resolve(folder, path!));
}

/** In the order in which they ended. `cwd` is what a relative path without a descriptor is taken from. */
export function parseTrace(trace: string, cwd = '/'): Syscall[] {
  const calls: Syscall[] = [];
  const unfinished = new Map<string, { head: string; began: number }>();
  trace.split('\n').forEach((line, ended) => {
    const [, thread = '', rest = ''] = /^(\d+) +(.*)$/.exec(line) ?? [];
    if (rest.endsWith(' <unfinished ...>')) {
      unfinished.set(thread, { head: rest.replace(/ <unfinished \.\.\.>$/, ''), began: ended });
      return;
    }
    const tail = /^<\.\.\. \w+ resumed>(.*)$/.exec(rest)?.[1];
    const { head = '', began = ended } = (tail !== undefined && unfinished.get(thread)) || {};
    const [, name, text = ''] = /^(\w+)\((.*)\) += \d/.exec(head + (tail ?? rest)) ?? [];
    if (name) calls.push({ name, text, paths: pathsOf(name, text, cwd), began, ended });
  });
  return calls;
}

export interface Durability {
  /** The files and folders that the calls made or wrote, and that are still there. */
  written: string[];
  /** Those whose content or name a power cut after the last call could lose. */
  unsynced: string[];
  /** Files that were renamed or linked before their content was synced. */
  namedTooSoon: string[];
}

/** What a power cut would do below `root`. To ask about an earlier moment, pass the calls before it. */
export function durability(calls: Syscall[], root: string): Durability {
  const written = new Set<string>();
  // When a path's content, or its entry in its folder, last changed without a sync.
  const contents = new Map<string, number>();
  const entries = new Map<string, number>();
  const namedTooSoon: string[] = [];
  const isWithin = (path: string, folder: string) => path === folder || path.startsWith(`${folder}/`);
  const forget = (path: string) => [written, contents, entries].forEach((known) => known.delete(path));
  const made = (path: string, at: number) => written.add(path) && entries.set(path, at);

  for (const { name, text, paths, began, ended } of calls) {
    const [first = '', last = ''] = [paths[0], paths.at(-1)];
    if (WRITES.test(name) || name === 'copy_file_range') {
      written.add(first);
      contents.set(first, ended);
    } else if (name === 'syncfs') {
      // Tests keep all their files on one file system.
      for (const known of [contents, entries]) for (const [path, at] of known) if (at < began) known.delete(path);
    } else if (SYNCS.test(name)) {
      if ((contents.get(first) ?? Infinity) < began) contents.delete(first);
      for (const [path, at] of entries) if (dirname(path) === first && at < began) entries.delete(path);
    } else if (/^(rename|link)/.test(name)) {
      for (const path of [...written].filter((path) => isWithin(path, first))) {
        const moved = last + path.slice(first.length);
        if (contents.has(path)) namedTooSoon.push(moved);
        for (const known of [contents, entries]) if (known.has(path)) known.set(moved, known.get(path)!);
        written.add(moved);
        if (name.startsWith('rename')) forget(path);
      }
      made(last, ended);
    } else if (/^(unlink|rmdir)/.test(name)) {
      forget(first);
    } else if (/^(mkdir|symlink)/.test(name) || (name.startsWith('open') && text.includes('O_CREAT'))) {
      made(last, ended);
    }
  }
  const below = (paths: Iterable<string>) => [...new Set(paths)].filter((path) => isWithin(path, root)).sort();
  return {
    written: below(written),
    unsynced: below([...contents.keys(), ...entries.keys()]),
    namedTooSoon: below(namedTooSoon),
  };
}
