#!/usr/bin/env node
// PostgreSQL takes exit codes up to 125 from wal-fetch for the end of the archive, so no crash may give one.
if (process.argv.includes('wal-fetch')) {
  process.exitCode = 126;
  process.on('uncaughtException', (error) => {
    console.error(`pgtide: ${error.stack ?? error}`);
    process.exit(126);
  });
}
require('../dist/start.js');
