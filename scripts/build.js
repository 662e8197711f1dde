// Bundles each process's entry point into dist/, and the workflows into the bundle that Temporal runs.
const fs = require('node:fs');
const path = require('node:path');
const esbuild = require('esbuild');

const root = path.join(__dirname, '..');

const ENTRIES = {
  cli: 'src/client/main.ts',
  temporal: 'src/client/temporal.ts',
  demo: 'src/client/demo/demo.ts',
  worker: 'src/worker/entry.ts',
  supervisor: 'src/worker/embedded/supervisor.ts',
  owner: 'src/owner/main.ts',
  thread: 'src/owner/thread.ts',
  agent: 'src/archive/agent/main.ts',
  s3: 'src/repository/storage/s3/entry.ts',
};
const NATIVE = ['zstd-napi', '@node-rs/*', 'pg-native', '@temporalio/worker'];

function bundle([name, entry]) {
  return esbuild.build({
    absWorkingDir: root,
    entryPoints: [entry],
    outfile: `dist/${name}.js`,
    bundle: true,
    platform: 'node',
    target: 'node20',
    logLevel: 'warning',
    // Activities must share the SDK's own modules with the worker that runs them.
    external: name === 'worker' ? [...NATIVE, '@temporalio/*'] : NATIVE,
  });
}

async function bundleWorkflows() {
  const { bundleWorkflowCode, DefaultLogger } = require('@temporalio/worker');
  const { code } = await bundleWorkflowCode({
    workflowsPath: path.join(root, 'src/workflows/index.ts'),
    logger: new DefaultLogger('ERROR'),
  });
  fs.writeFileSync(path.join(root, 'dist/workflows.js'), code);
}

async function build() {
  const present = (file) => fs.existsSync(path.join(root, file));
  await Promise.all(
    Object.entries(ENTRIES)
      .filter(([, entry]) => present(entry))
      .map(bundle),
  );
  if (present('src/workflows/index.ts')) await bundleWorkflows();
}

build().catch((error) => {
  console.error(error);
  process.exit(1);
});
