export const WHEN_FULL = 'Free some space there; "pgtide expire" removes what retention no longer needs.';

/** The advice is all that crosses every border on the way to a workflow, the WAL agent's script included. */
export function saysFull(message: string): boolean {
  return message.includes(WHEN_FULL);
}
