import { shellQuote } from './format';

/** A command where advice puts one: after a quote, a colon or an indent. Those that need no cluster are left out. */
const COMMAND =
  /(?<=["`]|: |^ *)pgtide (?=(?:init|check|status|list|backup|mark|cancel|changes|undo|rescue|restore|accept|rollback|acknowledge|verify|drill|expire|pin|unpin|passphrase|wal-push)\b)(?![^"`\n]*--cluster)/gm;

/** Where a configuration has several clusters, a command works as printed only if it names one. */
export function naming(cluster: string, text: string): string {
  return text.replace(COMMAND, () => `pgtide --cluster ${shellQuote(cluster)} `);
}
