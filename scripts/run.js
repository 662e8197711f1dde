// Runs one of the project's TypeScript programs: the benchmark, the crash campaign, or a part of the tests' set-up.
const path = require('node:path');
const esbuild = require('esbuild');

const root = path.join(__dirname, '..');
const [entry] = process.argv.splice(2, 1);
// Two folders deep, like the test support that it includes, which finds bin/ and dist/ from there.
const outfile = path.join(root, '.build', path.basename(path.dirname(entry)), 'run.js');
esbuild.buildSync({
  absWorkingDir: root,
  entryPoints: [entry],
  outfile,
  bundle: true,
  platform: 'node',
  packages: 'external',
});
require(outfile);
