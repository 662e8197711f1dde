import { readFile, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { LocalCluster } from '../../cluster/open-store';
import { listWal, walKey, walKind } from '../../repository/wal';
import { pollUntil } from '../../system/async';
import { unlessAbsent } from '../../system/files';
import { waitingFiles, waitingSince } from '../backlog';
import { listLocalWal, storeTail } from '../local-wal';
import { pushFile } from '../push';
import { Tails } from '../tails';

/** How long PostgreSQL's archiver is given to store a finished file itself. */
const HEAD_START_MS = 1500;

/** Moves what the receiver writes into the repository. Earlier WAL always goes first, since a tail is no use without it. */
export class Uploader {
  private readonly tails: Tails;
  /** Of the files that wait for the archiver, those that are in the repository. */
  private safe = new Set<string>();
  /** A write sets a file's time before its bytes, so a file is idle only once it was read twice with the same time. */
  private stamps: string[] = [];

  constructor(
    private readonly live: Pick<LocalCluster, 'store' | 'walFolder'>,
    private readonly folder: string,
    keepMs?: number,
  ) {
    this.tails = new Tails(live.store, keepMs);
  }

  /** Asks nothing of the repository while nothing is written. `isLast` says that the receiver has ended. */
  async keep(isLast = false): Promise<void> {
    const { store } = this.live;
    const { segments } = await listLocalWal(store.system, this.folder);
    await this.storeWaiting(isLast ? 0 : HEAD_START_MS);
    for (const [index, { name, path }] of segments.entries()) {
      if (path.endsWith('.partial') && index === segments.length - 1 && !isLast) await this.storeOpen(name, path);
      else {
        // As a tail, it can never stand in the way of the server's own copy.
        await storeTail(store, name, path);
        await rm(path, { force: true });
      }
    }
    await this.tails.removeSuperseded();
  }

  /** From the server's own files, so that the archiver later finds its very bytes. */
  private async storeWaiting(headStartMs: number): Promise<void> {
    const { store, walFolder } = this.live;
    const waiting = (await waitingFiles(walFolder)).filter((name) => walKind(name));
    const isWaiting = async (name: string): Promise<boolean> => (await waitingSince(walFolder, name)) !== null;
    const fresh = waiting.filter((name) => !this.safe.has(name));
    const newest = fresh.at(-1);
    if (newest) await pollUntil(async () => !(await isWaiting(newest)), { timeoutMs: headStartMs });
    for (const name of fresh) {
      if (!(await isWaiting(name))) continue;
      if ((await listWal(store, name)).some(({ key }) => key === walKey(name))) continue;
      await pushFile(store, join(walFolder, name)).catch(async (error: unknown) => {
        // Else it was archived and recycled meanwhile.
        if (await isWaiting(name)) throw error;
      });
    }
    this.safe = new Set(waiting);
  }

  private async storeOpen(name: string, path: string): Promise<void> {
    const stamp = `${name} ${(await unlessAbsent(stat(path)))?.mtimeMs}`;
    const isIdle = this.stamps[0] === stamp && this.stamps[1] === stamp;
    const bytes = isIdle ? null : await unlessAbsent(readFile(path));
    if (!bytes) return;
    this.stamps = [stamp, ...this.stamps.slice(0, 1)];
    await this.tails.keep(name, bytes);
  }
}
