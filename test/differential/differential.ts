import { existsSync } from 'node:fs';
import { Random } from '../chaos/random';
import { NO_SCHEDULES, Site } from '../support/pgtide';
import type { TestServer } from '../support/postgres';
import { Backups } from './backups';
import { LIBFAKETIME } from './clock';
import { checkPlan, compareSnapshots } from './compare';
import { dealer } from './deck';
import { type Backup, History } from './history';
import { createServer, Primary } from './primary';
import { recoverWithPgtide } from './recover';
import { takeSnapshot } from './snapshot';
import { Stock } from './stock';
import { type Target, TARGET_KINDS, type TargetKind, Targets } from './targets';
import { Workload } from './workload';

export interface Options {
  major: number;
  seed: number;
  steps: number;
  targets: number;
  /** Ends the run at its next step or target. */
  signal?: AbortSignal;
}

export interface Summary {
  steps: Record<string, number>;
  backups: Record<string, number>;
  targets: Record<string, number>;
  tables: number;
  rows: number;
  agreedRefusals: number;
  /** Empty if the run has passed. */
  differences: { target: string; stock: unknown; place: string; backup?: string; found: string[] }[];
}

/** Slow enough that steps fall within a backup. */
const MAX_RATE = '20MB/s';

const count = (counts: Record<string, number>, key: string) => (counts[key] = (counts[key] ?? 0) + 1);

/** As `Promise.all`, but a failure waits for the other side, which has a server to clean up. */
async function both<A, B>(first: Promise<A>, second: Promise<B>): Promise<[A, B]> {
  await Promise.allSettled([first, second]);
  return [await first, await second];
}

class Run {
  private readonly stock: Stock;
  private readonly usedBackups = new Set<string>();
  private readonly summary: Summary;

  constructor(
    private readonly site: Site,
    private readonly primary: Primary,
    private readonly options: Options,
    private readonly report: (line: string) => void,
  ) {
    this.stock = new Stock(site.server);
    const { steps } = this.primary.history;
    this.summary = { steps, backups: {}, targets: {}, tables: 0, rows: 0, agreedRefusals: 0, differences: [] };
  }

  async play(): Promise<Summary> {
    const random = new Random(this.options.seed);
    await this.setUp();
    const backups = await this.runWorkload(random.fork());
    await this.checkRefusals();
    await this.checkTargets(random.fork(), backups);
    return this.summary;
  }

  private async setUp(): Promise<void> {
    const { site, primary, stock } = this;
    await primary.furnish(stock.archiveCommand);
    await stock.takeColdCopy();
    await primary.start();
    await site.ok(...site.initArgs('--alongside'));
    site.configure({ page: 'off' }, { ...NO_SCHEDULES, backup: { at: 'off', maxRate: MAX_RATE } });
    await site.serve();
  }

  private async runWorkload(random: Random): Promise<Backup[]> {
    const backups = new Backups(this.site, this.primary);
    await new Workload(this.site, this.primary, backups).run(random, this.options.steps);
    const listed: Backup[] = (await this.site.json('list')).backups;
    const missing = backups.completed.filter((id) => !listed.some((backup) => backup.id === id));
    if (missing.length > 0) throw new Error(`These backups succeeded, and are not listed: ${missing.join(', ')}`);
    for (const { kind } of listed) count(this.summary.backups, kind);
    this.summary.backups.interrupted = backups.interrupted;
    return listed;
  }

  private async checkRefusals(): Promise<void> {
    const read = async () => true;
    const name = 'never made';
    if (await this.stock.recover({ name }, this.primary, read)) throw new Error(`Stock recovery found "${name}".`);
    // Deliberate: the cold copy reaches the first commit, and pgtide's first backup is too late for it.
    const early = `${this.primary.history.points[0]!.xid}`;
    for (const flags of [
      ['--name', name],
      ['--xid', early],
    ]) {
      const ours = await recoverWithPgtide(this.site, flags, false, read);
      if ('error' in ours && ours.error.code === 'unreachable-target') this.summary.agreedRefusals++;
      else {
        const found = [`not refused as unreachable: ${'error' in ours ? ours.error.message : 'it was recovered'}`];
        this.summary.differences.push({ target: flags.join(' '), stock: null, place: 'out of reach', found });
      }
    }
  }

  private async checkTargets(random: Random, backups: Backup[]): Promise<void> {
    const targets = new Targets(this.options.major, this.primary.history.points, backups);
    // Times have the most ways to go wrong.
    const deal = dealer<TargetKind>([...TARGET_KINDS, 'time', 'time'], random.fork());
    const choose = (backup?: Backup): Target => {
      for (;;) {
        // This ends, since every backup precedes the latest moment.
        const target = targets.choose(deal(), random.fork(), backup);
        if (target) return target;
      }
    };
    for (let left = this.options.targets - 1; left > 0; left--) await this.check(choose(), false);
    const last = choose();
    for (const backup of backups) if (!this.usedBackups.has(backup.id)) await this.check(choose(backup), false);
    await this.check(last, true);
  }

  private async check(target: Target, inPlace: boolean): Promise<void> {
    const { summary } = this;
    const read = (server: TestServer) => takeSnapshot(server, target.undecided);
    const described = `${target.flags.join(' ') || '(latest)'}${inPlace ? ', in place' : ''}`;
    this.report(`target ${described}, ${target.place}`);
    // A recovery in place archives a new timeline, which stock recovery must not meet.
    const reference = this.stock.recover(target.stock, this.primary, read);
    if (inPlace) await reference;
    const [stock, ours] = await both(reference, recoverWithPgtide(this.site, target.flags, inPlace, read));
    if (!stock) throw new Error(`Stock recovery did not reach ${JSON.stringify(target.stock)}.`);

    count(summary.targets, target.kind);
    if (inPlace) count(summary.targets, 'of which in place');
    for (const { rows } of Object.values(stock.tables)) {
      summary.tables++;
      summary.rows += rows;
    }
    const backup = 'plan' in ours ? ours.plan.backup.id : undefined;
    if (backup) this.usedBackups.add(backup);
    const found =
      'error' in ours
        ? [`pgtide failed (${ours.error.code}): ${ours.error.message}`]
        : [...checkPlan(ours.plan, target), ...compareSnapshots(ours.contents, stock, target)];
    for (const line of found) this.report(`  DIFFERENCE ${line}`);
    if (found.length > 0) {
      summary.differences.push({ target: described, stock: target.stock, place: target.place, backup, found });
    }
  }
}

/** Plays one seed. `report` gets a line for each thing that the workload does, each target and each difference. */
export async function runDifferential(options: Options, report: (line: string) => void): Promise<Summary> {
  if (!existsSync(LIBFAKETIME)) throw new Error(`${LIBFAKETIME} is missing. Install the package libfaketime.`);
  const tell = (line: string) => {
    options.signal?.throwIfAborted();
    report(line);
  };
  const site = new Site(await createServer(options.major));
  const primary = new Primary(site.server, new History(tell));
  try {
    return await new Run(site, primary, options, tell).play();
  } finally {
    await site.destroy().finally(() => primary.clock.remove());
  }
}
