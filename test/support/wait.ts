import { pollUntil } from '../../src/system/async';

/** Polls until `probe` gives something truthy, and returns that. A probe that throws is tried again. */
export async function waitFor<T>(
  what: string,
  probe: () => Promise<T | null | undefined | false> | T | null | undefined | false,
  timeoutMs = 60_000,
): Promise<T> {
  let cause: unknown;
  const tolerant = async () => {
    try {
      cause = undefined;
      return await probe();
    } catch (error) {
      cause = error;
      return null;
    }
  };
  const found = await pollUntil(tolerant, { timeoutMs });
  if (found) return found;
  throw new Error(`Waited ${timeoutMs / 1000} s in vain for ${what}${cause ? `: ${cause}` : ''}`, { cause });
}
