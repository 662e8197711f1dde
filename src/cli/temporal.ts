import {
  type Client,
  WorkflowExecutionAlreadyStartedError,
  WorkflowFailedError,
  WorkflowNotFoundError,
} from '@temporalio/client';
import { type Binding, bindingOf, isSameCluster, otherCluster } from '../config/binding';
import { queueOf } from '../config/host';
import type { Config } from '../config/types';
import { PgtideError } from '../errors';
import type { JobInfo } from '../monitor/serve-health';
import { newRequestId, sign, type Signed } from '../owner/signed-request';
import { servesThisRelease, servingProcess } from '../serve/lock-and-health';
import { pollUntil } from '../system/async';
import { connectClient, unlessGone } from '../temporal/connect';
import { type Endpoint, openEndpoint, runUrl } from '../temporal/endpoint';
import { listJobs } from '../temporal/list-jobs';
import { hasLivingWorker, pollersOf } from '../temporal/pollers';
import type { Workers } from '../temporal/workers';
import { workflowId } from '../workflows/ids';
import { errorOf, follow, type WorkflowRun } from './follow';
import type { Invocation } from './invocation';
import { say, showProgress, terminalJob } from './terminal';
import { loadWorkerBundle } from './worker-bundle';

export { viewTemporal } from './temporal-status';

const SUMMARY_BYTES = 180;

/** A workflow to run on a cluster. */
export interface WorkflowRequest {
  /** Names the workflow's id: two requests for one job never run at once. */
  job: string;
  type: string;
  /** One line for the Temporal UI. */
  summary: string;
  /** What was asked for. A command attaches only to a run that was asked for the same. */
  asked: unknown;
  /** Called only if there is no run to attach to. */
  input: () => unknown;
  /** The command returns as soon as the workflow sets this memo. */
  untilMemo?: string;
}

export interface Running extends WorkflowRun {
  type: string;
  queue: string;
  memo: Record<string, unknown>;
  events: number;
}

/** A command's connection to Temporal. Where no `serve` runs, it brings a worker of its own for as long as it lasts. */
export class Temporal {
  private workers?: Workers;
  private shownUrl?: string;
  /** Set for the recovery of a Patroni group, which any member may begin and decide. */
  group?: string;

  private constructor(
    private readonly invocation: Invocation,
    private readonly config: Config,
    readonly cluster: string,
    readonly queue: string,
    readonly endpoint: Endpoint,
    readonly client: Client,
    /** Undefined for another host's cluster, which this configuration does not describe. */
    private readonly binding: Binding | undefined,
  ) {}

  static async open(invocation: Invocation): Promise<Temporal> {
    const [config, cluster] = [await invocation.config(), await invocation.clusterName()];
    const queue = queueOf({ ...config, host: invocation.flags.host ?? config.host });
    const endpoint = await openEndpoint(config, terminalJob());
    const binding = (await invocation.isRemote()) ? undefined : bindingOf(await invocation.cluster());
    return new Temporal(invocation, config, cluster, queue, endpoint, await connectClient(endpoint), binding);
  }

  sign<Request>(action: string, request: Request, more: Pick<Binding, 'systemId'> = {}): Promise<Signed<Request>> {
    const { queue, cluster } = this;
    const binding = this.binding && { ...this.binding, ...more };
    return sign(this.config, { id: newRequestId(), action, queue, cluster, request: { ...request, binding } });
  }

  /** For another member of the group, whose paths this configuration does not know. */
  signFor<Request>(queue: string, id: string, action: string, request: Request): Promise<Signed<Request>> {
    return sign(this.config, { id, action, queue, cluster: this.cluster, request: { ...request, binding: undefined } });
  }

  /** Names the cluster in an unsigned input. On the embedded server each configuration has a queue of its own. */
  get subject(): { cluster: string; binding?: Binding } {
    return { cluster: this.cluster, binding: this.config.temporal.address ? this.binding : undefined };
  }

  /** The open run of a job, if there is one. */
  async running(job: string, cluster = this.cluster): Promise<Running | null> {
    const id = this.idOf(job, cluster);
    const found = await this.client.workflow.getHandle(id).describe().catch(unlessGone);
    if (found?.status.name !== 'RUNNING') return null;
    const { runId, type, memo = {}, historyLength, taskQueue: queue } = found;
    const theirs = cluster === this.cluster ? (memo.binding as Binding | undefined) : undefined;
    if (theirs && this.binding && !isSameCluster(theirs, this.binding))
      throw otherCluster(this.cluster, this.binding, theirs);
    return { workflowId: id, runId, type, queue, memo, events: historyLength };
  }

  /** Starts the workflow or attaches to it, and follows it to its end. With `--detach` it reports the run and gives null. */
  async run<Result>(request: WorkflowRequest): Promise<Result | null> {
    let run = await this.attachable(request);
    const input: unknown = run ? undefined : await request.input();
    await this.ensureWorker(request.job);
    while (!run) run = (await this.start(request, input)) ?? (await this.attachable(request));
    return this.watch(run, { untilMemo: request.untilMemo });
  }

  /** Sends an update to an open run, and follows what comes of it. */
  async update<Result>(run: Running, name: string, input: unknown, untilMemo?: string): Promise<Result | null> {
    await this.ensureWorker('restore');
    const handle = this.client.workflow.getHandle(run.workflowId, run.runId);
    await handle.executeUpdate(name, { args: [input] }).catch((error: unknown) => {
      if (!(error instanceof WorkflowNotFoundError)) throw errorOf(error);
      const hint = 'See how it ended, and then run this command again if you still want it.';
      throw new PgtideError('unavailable', 'The job ended just before this command reached it.', hint);
    });
    return this.watch(run, { after: run.events, untilMemo });
  }

  /** Tells a job that waits for its command that it may clean up, and waits until it has. */
  async release(job: string): Promise<void> {
    const waiting = await this.running(job);
    if (waiting) await this.update(waiting, 'collected', undefined);
  }

  async jobs(): Promise<JobInfo[]> {
    const jobs = await listJobs(this.client, this.endpoint, this.queue, 30_000);
    return jobs.filter(({ cluster }) => cluster === this.cluster);
  }

  /** Returns once the job has cleaned up after itself. False if it came to its own end first. */
  async cancel({ job, workflowId, runId }: JobInfo): Promise<boolean> {
    const handle = this.client.workflow.getHandle(workflowId, runId);
    // Before there is a worker, which would carry a paused job on.
    await handle.cancel().catch(unlessGone);
    await this.ensureWorker(job);
    await handle.result().catch((error: unknown) => {
      if (!(error instanceof WorkflowFailedError)) throw error;
    });
    return (await handle.describe()).status.name !== 'COMPLETED';
  }

  /** A worker of our own may have taken a step of another command's workflow, and sees that through. */
  async close(): Promise<void> {
    const { workers } = this;
    await pollUntil(() => !workers?.state.busy || void showProgress('Finishing a step of another job'));
    await workers?.stop(300);
    await this.client.connection.close();
    await this.endpoint.release();
  }

  private idOf(job: string, cluster = this.cluster): string {
    return workflowId(job, cluster, (cluster === this.cluster && this.group) || this.queue);
  }

  /** Null if another command has just started the job. */
  private async start({ job, type, summary, asked }: WorkflowRequest, input: unknown): Promise<WorkflowRun | null> {
    const request = (input as Partial<Signed<unknown>> | undefined)?.id;
    try {
      const handle = await this.client.workflow.start(type, {
        workflowId: this.idOf(job),
        taskQueue: this.queue,
        args: [input],
        memo: { asked: JSON.stringify(asked), what: summary, binding: this.group ? undefined : this.binding, request },
        staticSummary: Buffer.from(summary.replace(/[\\`*_[\]<>]/g, '\\$&')).toString('utf8', 0, SUMMARY_BYTES),
      });
      return { workflowId: handle.workflowId, runId: handle.firstExecutionRunId };
    } catch (error) {
      if (error instanceof WorkflowExecutionAlreadyStartedError) return null;
      throw error;
    }
  }

  private async attachable({ job, asked }: WorkflowRequest): Promise<WorkflowRun | null> {
    const run = await this.running(job);
    if (!run) return null;
    // A run that a schedule began was asked for nothing special.
    if ((run.memo.asked ?? '{}') !== JSON.stringify(asked)) {
      const what = typeof run.memo.what === 'string' ? run.memo.what : run.type;
      const isPaused = !run.memo.held && !(await this.hasWorker(run.queue));
      const command = job === 'restore' ? '\n"pgtide status" shows that command.' : '';
      const undo =
        job === 'restore'
          ? ' "pgtide rollback" undoes it, and "pgtide accept" keeps one that is held.'
          : ` "pgtide cancel ${job}" ends it.`;
      throw new PgtideError(
        'busy',
        `Cluster ${this.cluster} is busy: ${what}.`,
        `${isPaused ? 'It was interrupted. Run its command again to resume it.' : 'Wait for it to end, or run that command again to follow it.'}${undo}${command}`,
      );
    }
    say('Attaching to the run that is under way.');
    return run;
  }

  private async watch<Result>(
    { workflowId, runId }: WorkflowRun,
    options: Parameters<typeof follow>[2],
  ): Promise<Result | null> {
    const url = runUrl(this.endpoint, workflowId, runId);
    if (this.invocation.flags.detach) {
      this.invocation.report({ workflowId, runId, url }, [`Started ${workflowId}.`, ...(url ? [url] : [])]);
      return null;
    }
    if (url && url !== this.shownUrl) say(`Follow it at ${(this.shownUrl = url)}`);
    const interrupted = (): never => {
      const [state, verb] = this.workers ? ['is paused', 'resume'] : ['goes on', 'follow'];
      const cancel = workflowId.startsWith('restore:') ? '' : ', or end it with "pgtide cancel"';
      say('', `The job ${state}. Run the same command again to ${verb} it${cancel}.`);
      process.exit(130);
    };
    process.once('SIGINT', interrupted);
    return follow<Result>(this.client, { workflowId, runId }, options).finally(() =>
      process.off('SIGINT', interrupted),
    );
  }

  /** Ends a run that no worker is carrying on, without its clean-up. */
  async callOff({ workflowId, runId }: WorkflowRun, why = 'It was not confirmed.'): Promise<void> {
    await this.client.workflow.getHandle(workflowId, runId).terminate(why);
  }

  hasWorker(queue = this.queue): Promise<boolean> {
    return hasLivingWorker(this.client, queue);
  }

  /** A worker takes up every job on its queue, and a command must not stop a server on behalf of one that was interrupted. */
  private async requireNothingPaused(job: string): Promise<void> {
    // Two that were interrupted together must not keep each other from ending.
    if (job === 'restore' && (await this.running(job))) return;
    for (const name of Object.keys(this.config.clusters)) {
      const run = await this.running('restore', name);
      if (!run || run.memo.held || (await this.hasWorker())) continue;
      const hint =
        run.type === 'recovery'
          ? 'Run that "pgtide restore" again, or undo it with "pgtide rollback".'
          : `Run "pgtide ${run.type.replace('Recovery', '')}" again.`;
      throw new PgtideError('busy', `This job was interrupted, and must end first: ${String(run.memo.what)}.`, hint);
    }
  }

  private async ensureWorker(job: string): Promise<void> {
    const { config, invocation } = this;
    if (await invocation.isRemote()) {
      if ((await pollersOf(this.client, this.queue)).length > 0) return;
      throw new PgtideError(
        'unavailable',
        `No pgtide serves the host ${invocation.flags.host}.`,
        'Check the name, and that "pgtide serve" runs there.',
      );
    }
    if (this.workers) return;
    const serving = await servingProcess(config);
    if (serving && !(await servesThisRelease(config, serving)))
      say(
        `Warning: "pgtide serve" (process ${serving}) is of another release, and may ignore this one's checks and flags. Restart it.`,
      );
    if (serving) return;
    await this.requireNothingPaused(job);
    if (invocation.flags.detach) {
      throw new PgtideError(
        'usage',
        '--detach needs a running "pgtide serve" to carry the job on.',
        'Start one, or leave --detach out.',
      );
    }
    const { startWorkers } = loadWorkerBundle();
    this.workers = await startWorkers(
      config,
      this.endpoint,
      (level, message) => message.startsWith('Temporal:') && say(`${level}: ${message}`),
    );
    this.workers.state
      .owner(this.cluster)
      .start()
      .catch(() => undefined);
  }
}
