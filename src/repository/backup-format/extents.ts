import { PAGE, type Run, withoutRuns } from './pages';

/** A stored `part-….tar.zst`, of this backup or of an ancestor. */
export interface Part {
  backup: string;
  name: string;
  size: number;
}

export interface Frame {
  part: Part;
  /** What encryption binds the frame to. Numbers rise within a part, with gaps. */
  number: number;
  offset: number;
  length: number;
  checksum: bigint;
}

/** Pages of a file that lie side by side in a frame, from `offset` of its unpacked bytes. */
export interface Extent extends Run {
  frame: Frame;
  offset: number;
}

/** What `extents` hold of the pages in `runs`. Both are in page order, without overlaps. */
export function clipExtents(extents: Extent[], runs: Run[]): Extent[] {
  const clipped: Extent[] = [];
  for (let e = 0, r = 0; e < extents.length && r < runs.length;) {
    const [extent, run] = [extents[e]!, runs[r]!];
    const page = Math.max(extent.page, run.page);
    const end = Math.min(extent.page + extent.count, run.page + run.count);
    const offset = extent.offset + (page - extent.page) * PAGE;
    if (end > page) clipped.push({ page, count: end - page, frame: extent.frame, offset });
    if (end === run.page + run.count) r++;
    else e++;
  }
  return clipped;
}

/** The extents of a file that now has `pages` pages: the newer ones, and the older wherever those leave a gap. */
export function overlayExtents(older: Extent[], newer: Extent[], pages: number): Extent[] {
  const gaps = withoutRuns([{ page: 0, count: pages }], newer);
  return [...newer, ...clipExtents(older, gaps)].sort((a, b) => a.page - b.page);
}
