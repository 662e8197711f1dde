import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { isSegmentName } from '../../postgres/lsn';
import type { Store } from '../../repository/store';
import { getWal } from '../../repository/wal';
import { mapLimited } from '../../system/async';
import { writeDurably } from '../../system/files';
import { MAX_WINDOW, spoolOf } from './layout';
import { type AgentSettings, settingsId } from './settings';

const MOST_BYTES = 48 * 2 ** 20;

/**
 * Fetches what a recovery asks for first, since each call of the agent has to start Node. `segments` are all that the
 * plan expects, in order. It only saves time: what is not there is fetched, or reported, when PostgreSQL asks for it.
 */
export async function primeSpool(
  pgdata: string,
  store: Store,
  settings: AgentSettings,
  { histories, segments }: { histories: string[]; segments: string[] },
): Promise<void> {
  const spool = spoolOf(settingsId(settings));
  const first = segments.slice(0, Math.min(Math.floor(MOST_BYTES / store.system.segmentSize), MAX_WINDOW));
  for (const folder of [spool.fetched, spool.histories])
    await mkdir(join(pgdata, folder), { recursive: true, mode: 0o700 });
  await mapLimited([...first, ...histories], 4, async (name) => {
    const file = await getWal(store, name);
    if (file) await writeDurably(join(pgdata, isSegmentName(name) ? spool.fetched : spool.histories, name), file.bytes);
  });
  if (settings.onlyExpected && first.length === segments.length)
    await writeFile(join(pgdata, spool.primed), '', { mode: 0o600 });
}
