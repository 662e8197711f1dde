import type { Frontier } from '../../history/spans-and-gaps';
import { segmentName } from '../../postgres/lsn';
import { backupIds } from '../../repository/backups';
import { type AskEarly, inOneLook } from '../../repository/one-look';
import { listReports } from '../../repository/records/reports';
import { isNetworked } from '../../repository/storage/storage';
import type { Store } from '../../repository/store';
import { listWal } from '../../repository/wal';
import { FULL_LOOK_EVERY_MS } from '../timeouts';
import type { RunningServer } from './server';

/** Changes with new WAL, a backup that comes or goes, and a new report. */
async function stampOf(store: Store, { timeline, segment }: Frontier): Promise<string> {
  const folder = segmentName(timeline, segment, store.system.segmentSize).slice(0, 16);
  const [wal, backups, reports] = await Promise.all([listWal(store, folder), backupIds(store), listReports(store)]);
  return JSON.stringify([[...wal, ...reports].map(({ key }) => key).sort(), backups.sort()]);
}

/** While a primary archives nothing, three listings stand in for a look at the whole bucket. */
export class IdleView<View extends { gaps: { acknowledged: boolean }[]; backups: unknown[]; damaged: unknown[] }> {
  private last?: { view: View; frontier: string; stamp: string; at: number };

  async of(
    store: Store,
    server: RunningServer | null,
    look: (store: Store, askEarly: AskEarly) => Promise<View>,
  ): Promise<View> {
    const frontier = isNetworked(store.storage) && !server?.backupSince && server?.position?.frontier;
    if (!frontier) return inOneLook(store, look);
    const { last } = this;
    const mayHold = last?.frontier === JSON.stringify(frontier) && performance.now() - last.at < FULL_LOOK_EVERY_MS;
    this.last = undefined;
    if (mayHold && last.stamp === (await stampOf(store, frontier))) return (this.last = last).view;
    // So the stamp is of the very listings that the view was made from.
    return inOneLook(store, async (seen, askEarly) => {
      const view = await look(seen, askEarly);
      // The stamp shows neither a gap that is mended, nor an unfinished backup that is published.
      const areFinished = (await backupIds(seen)).length === view.backups.length + view.damaged.length;
      if (areFinished && view.gaps.every(({ acknowledged }) => acknowledged))
        this.last = {
          view,
          frontier: JSON.stringify(frontier),
          stamp: await stampOf(seen, frontier),
          at: performance.now(),
        };
      return view;
    });
  }
}
