import type { Result, Site, Started } from '../support/pgtide';
import { waitFor } from '../support/postgres';
import type { Primary } from './primary';

const BEGUN = `select count(*) > 0 from pg_stat_activity
  where state = 'idle' and query ~ 'pg_(start_backup|backup_start|stop_backup|backup_stop)'`;

/** Runs one backup at a time beside the workload. */
export class Backups {
  /** Those that failed after the server was stopped under them. */
  interrupted = 0;
  readonly completed: string[] = [];
  private running?: { command: Started; stops: number; lastStep: number };

  constructor(
    private readonly site: Site,
    private readonly primary: Primary,
  ) {}

  /** Returns once the server is in backup mode. The next `steps` steps run beside the backup. */
  async start(kind: 'full' | 'incremental', steps: number): Promise<void> {
    await this.finish();
    const { history, server, stops } = this.primary;
    const command = this.site.start(['--json', 'backup', `--${kind}`]);
    this.running = { command, stops, lastStep: history.step + steps };
    await waitFor('the backup to begin', () => command.output.code !== null || server.value(BEGUN), 120_000);
    history.note(`begun, beside the next ${steps} steps`);
  }

  async finishIfDue(): Promise<void> {
    if (this.running && this.primary.history.step >= this.running.lastStep) await this.finish();
  }

  /** A backup may outlast its steps, or start again after them. It must not find the server idle. */
  private async writeUntilEnd({ child, ended }: Started): Promise<Result> {
    const { history, admin } = this.primary;
    const { during } = history;
    history.during = 'beside-backup';
    let round = 0;
    await waitFor(
      'the backup to end',
      async () => {
        await admin.query(`begin; update ledger set step = step + 1 where step % 5 = ${round++ % 5}`);
        await this.primary.end(admin, 'commit');
        return child.exitCode !== null || child.signalCode !== null;
      },
      300_000,
    );
    history.during = during;
    return ended;
  }

  async finish(): Promise<void> {
    if (!this.running) return;
    const { command, stops } = this.running;
    const { code, stdout, stderr } = await this.writeUntilEnd(command);
    this.running = undefined;
    if (code === 0) {
      const { id, kind, startLsn, stopLsn } = JSON.parse(stdout);
      this.completed.push(id);
      this.primary.history.note(`${kind} backup ${id} has ended, ${startLsn} to ${stopLsn}`);
    } else if (code === 1 && this.primary.stops > stops) {
      this.interrupted++;
      this.primary.history.note(`the backup failed: ${JSON.parse(stdout).error.message}`);
    } else {
      throw new Error(`A backup exited with ${code}, though the server kept running:\n${stdout}${stderr}`);
    }
  }
}
