import type { Random } from '../chaos/random';

/** Draws from a deck that is shuffled anew when it runs out, so that every card comes up once in each round. */
export function dealer<T>(cards: readonly T[], random: Random): () => T {
  const left: T[] = [];
  return () => {
    if (left.length === 0) left.push(...cards);
    return left.splice(random.below(left.length), 1)[0]!;
  };
}
