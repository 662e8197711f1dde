import { fstatSync, openSync } from 'node:fs';
import { STORE_KINDS, type StoreKind } from '../../config/stores';
import { PgtideError } from '../../errors';
import { zstdAddonPath } from '../../repository/zstd';
import { bundlePath } from '../../system/paths';
import { readFully } from '../../system/read-fully';

/** One of pgtide's own files. It stays open for the life of the process. */
export interface ProgramFile {
  path: string;
  /** Null if it could not be opened. */
  fd: number | null;
}

export interface ProgramFiles {
  agent: ProgramFile;
  drivers: Record<StoreKind, ProgramFile>;
  node: ProgramFile;
  zstd: ProgramFile | null;
}

let programFiles: ProgramFiles | undefined;

function hold(path: string): ProgramFile {
  try {
    return { path, fd: openSync(path, 'r') };
  } catch {
    return { path, fd: null };
  }
}

/** Opens what `installAgent` copies. Call it before dropping root: the next user may be unable to reach those files. */
export function openProgramFiles(): ProgramFiles {
  if (programFiles) return programFiles;
  const addon = zstdAddonPath();
  return (programFiles = {
    agent: hold(bundlePath('agent')),
    drivers: Object.fromEntries(STORE_KINDS.map((kind) => [kind, hold(bundlePath(kind))])) as ProgramFiles['drivers'],
    node: hold(process.execPath),
    zstd: addon === null ? null : hold(addon),
  });
}

export function descriptorOf({ path, fd }: ProgramFile): number {
  if (fd !== null) return fd;
  throw new PgtideError('failed', `The WAL agent needs ${path}, which cannot be read.`, 'Install pgtide again.');
}

export function contentOf(file: ProgramFile): Buffer {
  const fd = descriptorOf(file);
  const bytes = Buffer.allocUnsafe(fstatSync(fd).size);
  if (readFully(fd, bytes, 0) === bytes.length) return bytes;
  throw new PgtideError('unavailable', `${file.path} changed while it was read.`, 'Try again.');
}
