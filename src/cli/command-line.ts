import { shellQuote } from '../text/format';
import type { Invocation } from './invocation';
import { REPOSITORY_FLAGS } from './options';

/** With those of the repository, these flags lead another command to the same cluster. */
const CARRIED = ['config', 'cluster', 'embedded', 'mirror', 'system'] as const;

export function commandLine({ flags }: Invocation, words: string[]): string {
  const carried = [...CARRIED, ...REPOSITORY_FLAGS].flatMap((name) => {
    const [flag, value] = [`--${name.replace(/[A-Z]/g, (capital) => `-${capital.toLowerCase()}`)}`, flags[name]];
    return typeof value === 'string' ? [flag, value] : value ? [flag] : [];
  });
  return ['pgtide', ...words, ...carried].map(shellQuote).join(' ');
}
