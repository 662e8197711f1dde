import { existsSync } from 'node:fs';
import { join } from 'node:path';

/** The path of another bundle: beside this one once built, else in the checkout's `dist`. */
export function bundlePath(name: string): string {
  const beside = join(__dirname, `${name}.js`);
  return existsSync(beside) ? beside : join(__dirname, '..', '..', 'dist', `${name}.js`);
}
