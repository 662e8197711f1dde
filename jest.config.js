module.exports = {
  testEnvironment: 'node',
  roots: ['<rootDir>/test'],
  transform: { '\\.ts$': ['@swc/jest', { jsc: { target: 'es2022', parser: { syntax: 'typescript' } } }] },
  testTimeout: 180_000,
  // Most tests spend much of their time waiting for a server.
  maxWorkers: 3,
  testSequencer: '<rootDir>/test/support/sequencer.js',
};
