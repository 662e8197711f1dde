// agent.js. The scripts run it in the data directory, and turn its exit code into PostgreSQL's.
import { isMainThread } from 'node:worker_threads';
import { explain, PgtideError } from '../../errors';
import { AFTER_OUTAGE, isOutage } from '../../repository/storage/errors';
import { serveTasks } from '../../system/pool';
import { EXIT, SETTINGS, spoolOf } from './layout';
import { prefetch } from './prefetch';
import { readAgentSettings, REINSTALL, settingsId } from './settings';
import { packTask, prefetchTask } from './tasks';
import { walFetch } from './wal-fetch';
import { walPush } from './wal-push';

async function main([command, first, second]: string[]): Promise<number> {
  const settings = await readAgentSettings('.');
  if (!settings) throw new PgtideError('config', `The WAL agent's settings, ${SETTINGS}, are missing.`, REINSTALL);
  Object.assign(process.env, settings.environment);
  const spool = spoolOf(settingsId(settings));
  if (command === 'fetch' && first && second) {
    return (await walFetch(settings, spool, first, second)) ? EXIT.done : EXIT.absent;
  }
  if (command === 'push' && first) await walPush(settings, spool, first);
  else if (command === 'prefetch') await prefetch(settings, spool);
  else throw new PgtideError('usage', 'An argument is missing.', 'Call "wal-push PATH" or "wal-fetch NAME PATH".');
  return EXIT.done;
}

if (isMainThread) {
  main(process.argv.slice(2)).then(
    (code) => process.exit(code),
    (error: unknown) => {
      const more = process.argv[2] === 'push' && isOutage(error) ? ` ${AFTER_OUTAGE}` : '';
      process.stderr.write(`pgtide: ${explain(error)}${more}\n`, () => process.exit(EXIT.explained));
    },
  );
} else {
  serveTasks([packTask, prefetchTask]);
}
