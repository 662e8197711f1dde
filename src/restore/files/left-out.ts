import { relationFile } from '../../postgres/data-files';
import type { FileTest } from '../../postgres/wal/blank';
import type { ScratchContents } from '../request';

export function isPartial(contents: ScratchContents | undefined): boolean {
  return contents?.onlyDatabases !== undefined;
}

/** Tells the files of relations that a partial copy lacks. It always has the shared catalogs. */
export function leftOutOf({ onlyDatabases, onlyFiles = {} }: ScratchContents = {}): FileTest {
  if (!onlyDatabases) return () => false;
  const kept = new Map([0, ...onlyDatabases].map((oid) => [oid, onlyFiles[oid] && new Set(onlyFiles[oid])]));
  return (database, file) => !kept.has(database) || kept.get(database)?.has(file) === false;
}

/** As `leftOutOf`, by a path in the data directory. */
export function pathsLeftOutOf(contents?: ScratchContents): (path: string) => boolean {
  const isLeftOut = leftOutOf(contents);
  return (path) => {
    const relation = isPartial(contents) ? relationFile(path) : null;
    return relation !== null && isLeftOut(relation.database, relation.fileNumber);
  };
}
