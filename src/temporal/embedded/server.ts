import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { PgtideError } from '../../errors';
import { pollUntil } from '../../system/async';
import { type DependentProcess, startDependent } from '../../system/dependent-process';
import { processStamp } from '../../system/lock';
import { freePort, isPortFree } from '../../system/ports';
import { isPorts, parseJson, type Ports, type SupervisorOptions } from './protocol';

// Every path here is within the server folder, which is the working directory.
const DATABASE = 'temporal.db';
const NOTES = 'server.json';

const DEFAULT_UI_PORT = 8233;
const RETENTION = `${30 * 24}h`;
const START_TIMEOUT_MS = 60_000;
const ATTEMPTS = 4;

const DAMAGE = /disk image is malformed|malformed database schema|file is not a database|no such table/;
const PORT_TAKEN = /address already in use/;

const DYNAMIC_CONFIG = {
  'frontend.enableServerVersionCheck': false,
  // With one worker to a queue, more partitions only make tasks wait to be forwarded.
  'matching.numTaskqueueReadPartitions': 1,
  'matching.numTaskqueueWritePartitions': 1,
  // A workflow's next step goes straight back to its worker.
  'system.enableActivityEagerExecution': true,
};

/** What one run of the server leaves for the next. */
interface Notes extends Partial<Ports> {
  pid?: number;
  stamp?: string | null;
  /** The database's schema is complete. */
  made?: boolean;
  /** The namespace whose retention has been raised. */
  retained?: string;
}

function argumentsFor({ port, uiPort }: Ports, namespace: string): string[] {
  return [
    ...['server', 'start-dev', '--ip=127.0.0.1', `--port=${port}`, `--ui-port=${uiPort}`, `--namespace=${namespace}`],
    ...[`--db-filename=${DATABASE}`, '--sqlite-pragma=journal_mode=WAL', '--ui-disable-news-fetch'],
    ...Object.entries(DYNAMIC_CONFIG).map(([key, value]) => `--dynamic-config-value=${key}=${value}`),
  ];
}

async function firstFree(...wanted: (number | undefined)[]): Promise<number> {
  for (const port of wanted) if (port && (await isPortFree(port))) return port;
  return freePort();
}

/** `temporal server start-dev` on the database of one server folder. Only the holder of that folder's lock may use it. */
export class DevServer {
  private notes: Notes = (existsSync(NOTES) && parseJson(readFileSync(NOTES, 'utf8'))) || {};
  private process?: DependentProcess;
  private damaged = false;
  private stopped = false;
  /** How often the database has been replaced by an empty one. */
  resets = 0;

  constructor(private readonly options: SupervisorOptions) {}

  /** Returns once the server answers, on the port of its last run if that is free. */
  async start(): Promise<Ports> {
    await this.endLeftover();
    for (let attempt = 1; ; attempt++) {
      if (this.damaged || this.notes.made === false) this.setDatabaseAside();
      const last = isPorts(this.notes) ? this.notes : undefined;
      const ports = {
        port: await firstFree(last?.port),
        uiPort: await firstFree(this.options.uiPort ?? DEFAULT_UI_PORT, last?.uiPort),
      };
      const failure = await this.run(ports);
      if (failure === null) {
        this.note({ made: true });
        void this.raiseRetention(ports).catch(() => undefined);
        return ports;
      }
      if (attempt === ATTEMPTS || !(this.damaged || failure.passing)) {
        throw new PgtideError(
          'failed',
          `The embedded Temporal server (${this.options.binary}) did not start: ${failure.said}`,
          `It needs Temporal CLI 1.9 or later, which the owner of ${this.options.state} may run, and room in that ` +
            'folder. The folder is safe to delete.',
        );
      }
    }
  }

  async ended(): Promise<void> {
    await this.process?.ended;
  }

  /** Kills rather than asks: what the server has acknowledged is on disk, and the next command need not wait. */
  async stop(): Promise<void> {
    this.stopped = true;
    this.process?.kill();
    await this.ended();
  }

  /** Null once the server is up; else why it is not, and whether another attempt may do better. */
  private async run(ports: Ports): Promise<{ said: string; passing: boolean } | null> {
    if (this.stopped) return { said: 'it is no longer needed', passing: false };
    this.note({ ...ports, made: existsSync(DATABASE) });
    let output = '';
    let headline: string | undefined;
    let announce = (): void => undefined;
    const announced = new Promise<'up'>((resolve) => (announce = () => resolve('up')));
    const banner = new RegExp(`Server: +\\S+:${ports.port}\\n`);
    const server = this.temporal(argumentsFor(ports, this.options.namespace), (text) => {
      output = output.slice(-4000) + text;
      // A stack trace may follow, and push the cause out of what is kept.
      headline ??= /^(?:Error|panic): (.*)\n/m.exec(output)?.[1];
      if (DAMAGE.test(output)) {
        this.damaged = true;
        server.kill();
      } else if (banner.test(output)) announce();
    });
    this.process = server;
    this.note({ pid: server.pid, stamp: processStamp(server.pid) });
    const outcome = await Promise.race([announced, server.ended, delay(START_TIMEOUT_MS, 'late', { ref: false })]);
    if (outcome === 'up') return null;
    server.kill();
    await server.ended;
    const said = headline ?? output.trim().slice(-1000);
    const silence = outcome === 'late' ? `it took more than ${START_TIMEOUT_MS / 1000} s` : 'it ended without a word';
    return { said: said || silence, passing: outcome === null || PORT_TAKEN.test(said + output) };
  }

  /** The server of a killed supervisor may not be quite dead yet, and two must never share the database. */
  private async endLeftover(): Promise<void> {
    const { pid = 0, stamp } = this.notes;
    const alive = (): boolean => pid > 0 && !!stamp && stamp !== 'unknown' && processStamp(pid) === stamp;
    try {
      if (alive()) process.kill(pid, 'SIGKILL');
    } catch {
      return;
    }
    await pollUntil(() => !alive(), { timeoutMs: START_TIMEOUT_MS });
  }

  private setDatabaseAside(): void {
    for (const suffix of ['-wal', '-shm', '-journal', '']) {
      const [file, aside] = [DATABASE + suffix, `damaged.db${suffix}`];
      if (this.damaged) rmSync(aside, { force: true });
      if (this.damaged && existsSync(file)) renameSync(file, aside);
      else rmSync(file, { force: true });
    }
    this.damaged = false;
    this.resets++;
    this.note({ retained: undefined });
  }

  /** The server would forget a closed workflow after a day. If this is cut short, the next start does it. */
  private async raiseRetention({ port }: Ports): Promise<void> {
    const { namespace } = this.options;
    if (this.notes.retained === namespace) return;
    const flags = [`--address=127.0.0.1:${port}`, `--namespace=${namespace}`, `--retention=${RETENTION}`];
    const { ended } = this.temporal(['operator', 'namespace', 'update', ...flags], () => undefined);
    if ((await ended) === 0) this.note({ retained: namespace });
  }

  /** Runs Temporal's program, which sees none of the user's Temporal settings. */
  private temporal(args: string[], onOutput: (text: string) => void): DependentProcess {
    const cwd = process.cwd();
    return startDependent(this.options.binary, args, { env: { PATH: process.env.PATH, HOME: cwd }, cwd, onOutput });
  }

  private note(change: Notes): void {
    this.notes = { ...this.notes, ...change };
    writeFileSync(`${NOTES}.tmp`, JSON.stringify(this.notes));
    renameSync(`${NOTES}.tmp`, NOTES);
  }
}
