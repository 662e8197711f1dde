import { cpSync, mkdtempSync, readFileSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Ways to break the built product: the bundle, the text to find in it, and what to put there. */
export const SABOTAGE: Record<string, [bundle: string, find: RegExp, put: string]> = {
  /** A time target is taken for a third of a second earlier. */
  'stop-early': ['owner', /return fromIso\(time\d*\) - \(exclusive \? 1 : 0\)/, '$& - 300000'],
  /** wal-push reports every other segment as archived without storing it, once set-up has proved archiving. */
  'drop-wal': [
    'agent',
    /async function putWal\(store\d*, (name\d*).*\{\n/,
    '$&if (/^.{23}[02468ACE]$/.test($1) && require("fs").existsSync("../set-up")) return "stored";\n',
  ],
};

/** Runs `work` with a broken copy of pgtide in place of the real one. */
export async function sabotaged<T>(name: string, work: () => Promise<T>): Promise<T> {
  const [bundle, find, put] = SABOTAGE[name] ?? [];
  if (!bundle || !find || !put)
    throw new Error(`There is no sabotage "${name}". There are: ${Object.keys(SABOTAGE).join(', ')}.`);
  const [checkout, folder] = [join(__dirname, '../..'), mkdtempSync(join(tmpdir(), 'pgtide-sabotage-'))];
  try {
    for (const part of ['bin', 'dist']) cpSync(join(checkout, part), join(folder, part), { recursive: true });
    symlinkSync(realpathSync(join(checkout, 'node_modules')), join(folder, 'node_modules'));
    const file = join(folder, 'dist', `${bundle}.js`);
    const text = readFileSync(file, 'utf8');
    if (!find.test(text)) throw new Error(`The sabotage "${name}" no longer fits ${bundle}.js.`);
    writeFileSync(file, text.replace(find, put));
    process.env.PGTIDE_TEST_CLI = join(folder, 'bin/pgtide.js');
    return await work();
  } finally {
    delete process.env.PGTIDE_TEST_CLI;
    rmSync(folder, { recursive: true });
  }
}
