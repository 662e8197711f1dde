/** A small seeded generator (SplitMix32). The seed fixes each round's choices; the machine fixes the timing. */
export class Random {
  constructor(private state: number) {}

  /** From 0 up to, and not including, `limit`. */
  below(limit: number): number {
    this.state = (this.state + 0x9e3779b9) | 0;
    let bits = Math.imul(this.state ^ (this.state >>> 16), 0x21f0aaad);
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
    return Math.floor((((bits ^ (bits >>> 15)) >>> 0) / 2 ** 32) * limit);
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)]!;
  }

  /** A generator of its own, for choices whose number depends on timing. */
  fork(): Random {
    return new Random(this.below(2 ** 31));
  }
}
