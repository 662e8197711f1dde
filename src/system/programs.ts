import { access, constants, stat } from 'node:fs/promises';
import { delimiter, isAbsolute, join } from 'node:path';

export async function isProgram(path: string): Promise<boolean> {
  try {
    await access(path, constants.X_OK);
    return (await stat(path)).isFile();
  } catch {
    return false;
  }
}

/** The folders of `PATH`, without those that depend on the working directory. */
export function pathFolders(): string[] {
  return (process.env.PATH ?? '').split(delimiter).filter((folder) => isAbsolute(folder));
}

export async function findOnPath(name: string): Promise<string | null> {
  for (const folder of pathFolders()) if (await isProgram(join(folder, name))) return join(folder, name);
  return null;
}
