/** What the file system says of a file. */
export interface FileStatus {
  size: number;
  inode: number;
  mtimeMs: number;
  ctimeMs: number;
}

/** The stamp of a file that vanished while it was read, or had a bad page. No later backup takes any of it on trust. */
export const DOUBTED = 'doubted';

/** Joined, a string takes a fraction of the memory that a template's chain of pieces would. */
export function stampOf({ inode, mtimeMs, ctimeMs }: FileStatus): string {
  return [inode, mtimeMs, ctimeMs].join(' ');
}

/** True if a file's status proves that it is as a backup holds it. */
export function hasStamp(file: FileStatus, held: { size: number; stamp: string | null }): boolean {
  return file.size === held.size && stampOf(file) === held.stamp;
}

/** False for a stamp that is doubted, or that of a file which another has since replaced. */
export function mayBeSameFile({ inode }: FileStatus, stamp: string | null): boolean {
  return stamp === null || stamp.startsWith(`${inode} `);
}
