const { readFileSync } = require('node:fs');
const { default: Sequencer } = require('@jest/test-sequencer');

const drivesTheCommandLine = ({ path }) =>
  /support\/(pgtide|patroni)'|\.\/(campaign|differential|guides-machine)'/.test(readFileSync(path, 'utf8'));

/** On a new machine jest goes by file size, and would leave short but slow files to run alone at the end. */
module.exports = class extends Sequencer {
  sort(tests) {
    return super.sort(tests).sort((a, b) => drivesTheCommandLine(b) - drivesTheCommandLine(a));
  }
};
