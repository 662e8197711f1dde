/** The agent's files, relative to the data directory, where PostgreSQL runs its commands. */
export const AGENT_FOLDER = 'pgtide';
export const SETTINGS = `${AGENT_FOLDER}/settings.json`;
export const PUSH_ERROR = `${AGENT_FOLDER}/push-error`;
export const SPOOL = `${AGENT_FOLDER}/spool`;
export const LAST_FETCHED = `${SPOOL}/last-fetched`;

/** The most segments that are fetched ahead. */
export const MAX_WINDOW = 16;

export interface Spool {
  folder: string;
  /** For each segment archived ahead, two empty files whose modification times enclose the segment's. */
  receipts: string;
  /** Whole, checked and synced segments, and a `.coming` file for each that is on its way. */
  fetched: string;
  /** Copies of history files, which PostgreSQL asks for more than once. */
  histories: string;
  /** If this file is there, a recovery's few segments were all fetched ahead, and it needs no prefetcher. */
  primed: string;
  /** Holds the prefetcher's process id. */
  prefetcher: string;
}

/** Each version of the settings has its own spool, so that work done for one repository never counts for another. */
export function spoolOf(settingsId: string): Spool {
  const folder = `${SPOOL}/${settingsId}`;
  return {
    folder,
    receipts: `${folder}/receipts`,
    fetched: `${folder}/fetched`,
    histories: `${folder}/histories`,
    primed: `${folder}/primed`,
    prefetcher: `${folder}/prefetcher`,
  };
}

/** How agent.js ends. Node never gives these codes itself, whereas a broken Node or agent.js may give 0 or 1. */
export const EXIT = { done: 80, absent: 81, explained: 82 } as const;
