// The reference: a cold copy, an archive filled by cp, and PostgreSQL's own recovery. Nothing here comes from pgtide.
import { mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { attachPostgres, freePort, giveToServerUser, type TestServer } from '../support/postgres';
import { copyCluster } from './files';
import { appendSettings, launch, requestRecovery } from './launch';

/** PostgreSQL's `recovery_target_*` settings. With none, it replays the whole archive. */
export interface StockTarget {
  time?: string;
  xid?: number;
  lsn?: string;
  name?: string;
  inclusive?: boolean;
}

export class Stock {
  readonly archiveCommand: string;
  private readonly archive: string;
  private readonly cold: string;
  private readonly scratch: string;

  constructor(private readonly source: TestServer) {
    this.archive = join(source.root, 'stock-archive');
    this.cold = join(source.root, 'stock-cold');
    this.scratch = join(source.root, 'stock');
    this.archiveCommand = `cp %p ${this.archive}/%f`;
    mkdirSync(this.archive);
    giveToServerUser(this.archive);
  }

  /** The source must have been stopped cleanly. */
  async takeColdCopy(): Promise<void> {
    await copyCluster(this.source.pgdata, this.cold);
  }

  /** Recovers the cold copy, reads it, and removes it. Null if the WAL does not hold the target. */
  async recover<T>(
    target: StockTarget,
    { timeline, limits }: { timeline: number; limits: Record<string, number> },
    read: (server: TestServer) => Promise<T>,
  ): Promise<T | null> {
    const pgdata = await copyCluster(join(this.cold, 'data'), this.scratch);
    const server = attachPostgres({ pgdata, bin: this.source.bin, port: await freePort() });
    try {
      const own = { port: server.port, archive_mode: 'off', hot_standby: 'off' };
      appendSettings(join(pgdata, 'postgresql.conf'), { ...own, ...limits });
      // PostgreSQL does not take "Z" for a zone here.
      const settings = Object.entries(target).map(([key, value]) => [
        `recovery_target_${key}`,
        key === 'time' ? String(value).replace('Z', '+00') : String(value),
      ]);
      const aimed = settings.length > 0;
      requestRecovery(server, 'recovery', {
        restore_command: `cp ${this.archive}/%f %p`,
        recovery_target_timeline: timeline,
        ...Object.fromEntries(settings),
        ...(aimed && { recovery_target_action: 'promote' }),
      });
      const running = await launch(server, 'not pg_is_in_recovery()');
      if (!running && !server.log().includes('recovery ended before configured recovery target')) {
        throw new Error(`Stock PostgreSQL failed to recover:\n${server.log().slice(-2000)}`);
      }
      // Before 13, a server that misses its target opens all the same.
      return running && (!aimed || server.log().includes('recovery stopping')) ? await read(server) : null;
    } finally {
      await server.destroy();
      rmSync(this.scratch, { recursive: true, force: true });
    }
  }
}
