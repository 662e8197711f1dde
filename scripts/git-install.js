// Mends `npm install --global <git URL>`. npm prepares its clone with a second npm, which inherits --global and so
// puts a link to the clone where the first is unpacking our dependencies. Left alone, the install ends up broken.
// `prepare` runs twice, first under the second npm and then under the first; a note in the clone joins the two.
const fs = require('node:fs');
const path = require('node:path');

const root = path.join(__dirname, '..');
const note = path.join(root, '.displaced');
const { name, version, dependencies, optionalDependencies } = require('../package.json');

/** Whether this is the clone that npm builds in, packs and deletes. */
const inNpmClone = root.includes('/_cacache/tmp/');

/** Puts a folder back in place of the link. False if there is no such link. */
function undoGlobalLink() {
  const prefix = process.env.npm_config_global_prefix;
  const place = inNpmClone && prefix && path.join(prefix, 'lib', 'node_modules', name);
  if (!place || !fs.existsSync(place) || fs.realpathSync(place) !== root) return false;
  fs.unlinkSync(place);
  fs.mkdirSync(place, { recursive: true });
  fs.writeFileSync(note, place);
  return true;
}

/**
 * Puts back what the link displaced. The first npm may still be unpacking there, so `installInto` fills a folder of
 * our own with the same packages, and only the files that are missing are copied over.
 */
function restoreDisplaced(installInto) {
  if (!fs.existsSync(note)) return;
  const spare = fs.mkdtempSync(path.join(root, '.spare-'));
  const manifest = { name, version, dependencies, optionalDependencies };
  fs.writeFileSync(path.join(spare, 'package.json'), JSON.stringify(manifest));
  installInto(spare);
  fs.cpSync(path.join(spare, 'node_modules'), path.join(fs.readFileSync(note, 'utf8'), 'node_modules'), {
    recursive: true,
    force: false,
    // npm links commands and keeps its records itself.
    filter: (source) => !['.bin', '.package-lock.json'].includes(path.basename(source)),
  });
}

module.exports = { inNpmClone, undoGlobalLink, restoreDisplaced };
