import type { Shape } from './events';
import { html, type Markup } from './html';

const circle = (r: number): string => `M${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0z`;

/** Each differs in outline as well as in colour. `rise` lifts it off its timeline; the heaviest wins a crowded spot. */
export const SHAPES: Record<Shape, { name: string; path: string; rise: number; weight: number }> = {
  full: { name: 'Full backup', path: circle(5.5), rise: 0, weight: 1 },
  incremental: { name: 'Incremental', path: circle(3.5), rise: 0, weight: 0 },
  recovery: { name: 'Recovery', path: 'M-5 -7L7 0L-5 7z', rise: 0, weight: 2 },
  mark: { name: 'Mark', path: 'M0 -5.5L5.5 0L0 5.5L-5.5 0z', rise: 18, weight: 1 },
  loss: { name: 'Drop or truncate', path: 'M-6.5 -5.5H6.5L0 6.5z', rise: 18, weight: 2 },
  edit: { name: 'Many rows changed', path: 'M-4 -3H4L0 4.5z', rise: 18, weight: 0 },
  drill: { name: 'Drill passed', path: 'M-4 0L-1 3L4 -3.5', rise: -17, weight: 0 },
  failure: { name: 'Failure', path: 'M-3.5 -3.5L3.5 3.5M3.5 -3.5L-3.5 3.5', rise: -17, weight: 2 },
  gap: { name: 'Gap', path: 'M0 -4.5V1M0 4.5v.1', rise: -17, weight: 1 },
};

export function drawShape(shape: Shape): Markup {
  return html`<path class="shape ${shape}" d="${SHAPES[shape].path}" />`;
}

export function icon(shape: Shape): Markup {
  return html`<svg class="icon" viewBox="-8 -8 16 16" aria-hidden="true">${drawShape(shape)}</svg>`;
}
