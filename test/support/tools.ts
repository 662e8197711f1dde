import { existsSync, readdirSync } from 'node:fs';
import { isAbsolute, join } from 'node:path';
import { pathFolders } from '../../src/system/programs';

const DEBIAN = '/usr/lib/postgresql';

/** Where a program is: on PATH, or else among Debian's PostgreSQL binaries. An absolute path stands for itself. */
export function toolPath(name: string): string | null {
  const debian = existsSync(DEBIAN) ? readdirSync(DEBIAN).map((major) => join(DEBIAN, major, 'bin')) : [];
  const candidates = isAbsolute(name) ? [name] : [...pathFolders(), ...debian].map((folder) => join(folder, name));
  return candidates.find((path) => existsSync(path)) ?? null;
}

/** `test` where the programs are installed. Elsewhere the test is skipped and says why; in CI it fails. */
export function testIfTool(...names: string[]): (title: string, body: () => unknown, timeoutMs?: number) => void {
  const missing = names.filter((name) => !toolPath(name)).join(', ');
  return (title, body, timeoutMs) => {
    if (!missing) test(title, body as jest.ProvidesCallback, timeoutMs);
    else if (process.env.CI !== 'true') test.skip(`${title} (skipped: ${missing} is not installed)`, () => {});
    else test(title, () => Promise.reject(new Error(`CI must have ${missing} installed.`)));
  };
}

/** The versions that can be had here. 9.6 comes through Maven; without that it is skipped and says so, except in CI. */
export function obtainable(majors: number[]): number[] {
  if (toolPath('mvn') || process.env.CI === 'true') return majors;
  test.skip('PostgreSQL 9.6 (skipped: mvn is not installed)', () => {});
  return majors.filter((major) => major !== 9.6);
}

/** `describe`, with the same rule as `testIfTool`. */
export function describeIfTool(...names: string[]): (title: string, body: () => void) => void {
  return (title, body) => (names.every(toolPath) ? describe(title, body) : testIfTool(...names)(title, body));
}
