const js = require('@eslint/js');
const { defineConfig } = require('eslint/config');
const ts = require('typescript-eslint');

// Each layer may import the layers after it.
const LAYERS = [
  ['client'],
  ['worker'],
  ['workflows'],
  ['activities'],
  ['owner'],
  ['page', 'setup', 'monitor', 'verify', 'changes', 'mirror'],
  ['backup', 'restore', 'retention'],
  ['archive'],
  ['repository', 'notify', 'tools'],
  ['postgres', 'config'],
  ['system', 'text'],
];
const FIRST_WITHOUT_TEMPORAL = LAYERS.findIndex((layer) => layer.includes('owner'));

const layering = LAYERS.map((folders, depth) => {
  const above = LAYERS.slice(0, depth).flat();
  const patterns = [];
  if (above.length > 0) {
    patterns.push({
      regex: `^(\\.\\./)+(${above.join('|')})/`,
      message: 'This layer may not import the ones above it.',
    });
  }
  if (depth >= FIRST_WITHOUT_TEMPORAL) {
    patterns.push({ regex: '^@temporalio/', message: 'Engines know nothing of Temporal.' });
  }
  if (folders.includes('workflows')) {
    patterns.push({
      regex: '^(?!\\./|\\.\\./text/|@temporalio/workflow$)',
      allowTypeImports: true,
      message: 'Workflows import types and pure code only.',
    });
  }
  return {
    files: folders.map((folder) => `src/${folder}/**/*.ts`),
    rules: { '@typescript-eslint/no-restricted-imports': ['error', { patterns }] },
  };
});

const nodeGlobals = ['require', 'module', 'process', 'console', '__dirname', 'Buffer', 'performance', 'URL'];

module.exports = defineConfig(
  { ignores: ['dist', '.build', 'test/fixtures'] },
  js.configs.recommended,
  {
    files: ['**/*.js'],
    languageOptions: {
      sourceType: 'commonjs',
      globals: Object.fromEntries(nodeGlobals.map((name) => [name, 'readonly'])),
    },
  },
  { files: ['**/*.ts'], extends: [ts.configs.recommended] },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: __dirname } },
    rules: {
      '@typescript-eslint/consistent-type-imports': ['error', { fixStyle: 'inline-type-imports' }],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-import-type-side-effects': 'error',
    },
  },
  layering,
);
