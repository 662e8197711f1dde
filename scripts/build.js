// Makes dist/: a bundle for each process, the workflows for Temporal, the status page's script and the checksum's loop.
const fs = require('node:fs');
const path = require('node:path');
const esbuild = require('esbuild');

const root = path.join(__dirname, '..');

const ENTRIES = {
  start: 'src/cli/start.ts',
  cli: 'src/cli/main.ts',
  temporal: 'src/cli/temporal.ts',
  demo: 'src/cli/demo/demo.ts',
  worker: 'src/serve/entry.ts',
  supervisor: 'src/temporal/embedded/supervisor.ts',
  'owner-start': 'src/owner/start.ts',
  owner: 'src/owner/main.ts',
  thread: 'src/owner/thread.ts',
  agent: 'src/archive/agent/main.ts',
  s3: 'src/repository/storage/s3/entry.ts',
  azure: 'src/repository/storage/azure/entry.ts',
  gcs: 'src/repository/storage/gcs/entry.ts',
  sftp: 'src/repository/storage/sftp/entry.ts',
};
// ssh2 works without its two addons, which are the last of these.
const NATIVE = ['zstd-napi', '@node-rs/*', 'pg-native', '@temporalio/worker', 'cpu-features', '*/sshcrypto.node'];

/** For a library that asks where it is in the way of an ES module. */
const WITH_OWN_URL = {
  define: { 'import.meta.url': 'ownUrl' },
  banner: { js: '"use strict"; const ownUrl = require("node:url").pathToFileURL(__filename).href;' },
};

/** In one step, and only if it differs, since a running pgtide may be loading it. */
function write(name, content) {
  const file = path.join(root, 'dist', name);
  if (fs.existsSync(file) && fs.readFileSync(file).equals(Buffer.from(content))) return;
  fs.mkdirSync(path.dirname(file), { recursive: true });
  fs.writeFileSync(`${file}.${process.pid}`, content);
  fs.renameSync(`${file}.${process.pid}`, file);
}

async function bundle(name, entry, options) {
  const shared = { absWorkingDir: root, entryPoints: [entry], write: false, bundle: true, logLevel: 'warning' };
  write(`${name}.js`, (await esbuild.build({ ...shared, ...options })).outputFiles[0].text);
}

function bundleForNode([name, entry]) {
  // Activities must share the SDK's own modules with the worker that runs them.
  const external = name === 'worker' ? [...NATIVE, '@temporalio/*'] : NATIVE;
  // A bundle that is loaded with its compiled code cannot use import().
  const options = { platform: 'node', target: 'node20', external, supported: { 'dynamic-import': false } };
  return bundle(name, entry, { ...options, ...(name === 'azure' && WITH_OWN_URL) });
}

async function bundleWorkflows() {
  const { bundleWorkflowCode, DefaultLogger } = require('@temporalio/worker');
  const workflowsPath = path.join(root, 'src/workflows/index.ts');
  write('workflows.js', (await bundleWorkflowCode({ workflowsPath, logger: new DefaultLogger('ERROR') })).code);
}

async function compileChecksum() {
  const source = 'src/postgres/page-checksum.wat';
  const module = (await require('wabt')()).parseWat(source, fs.readFileSync(path.join(root, source), 'utf8'));
  module.validate();
  write('page-checksum.wasm', module.toBinary({}).buffer);
}

Promise.all([
  ...Object.entries(ENTRIES).map(bundleForNode),
  bundle('browser', 'src/page/browser/main.ts', { format: 'esm', target: 'es2022', minify: true }),
  bundleWorkflows(),
  compileChecksum(),
]).catch((error) => {
  console.error(error);
  process.exit(1);
});
