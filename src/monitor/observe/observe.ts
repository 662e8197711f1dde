import { slotProblems } from '../../archive/remote/health';
import { streamingProblems } from '../../archive/streaming/health';
import { type Context, hasServer, homeOf } from '../../cluster/context';
import { openStore } from '../../cluster/open-store';
import { explain } from '../../errors';
import { type GroupView, readAttendance, viewGroup } from '../../group/attendance';
import { mirrorProblem } from '../../mirror/health';
import { wasMissed } from '../../restore/group/record';
import { Shared, within } from '../../system/deadline';
import { answerTimeoutOf, FULL_LOOK_EVERY_MS, LISTING_TIMEOUT_MS } from '../timeouts';
import { type ArchiveView, observeArchive } from './archive';
import { observeRecovery, type RecoveryView } from './recovery';
import { observeRemoteServer, observeServer, type ServerView } from './server';

/** What could not be looked at, and why. */
export interface Unseen {
  problem: string;
}

/** All that findings are made from. Null stands for what does not apply. */
export interface Observations {
  /** Milliseconds since 1970. */
  at: number;
  server: ServerView | null;
  recovery: RecoveryView | null;
  archive: ArchiveView | Unseen;
  streaming: { kind: string; message: string; hint: string }[] | null;
  /** What is wrong with the second repository. */
  mirror: string | null;
  /** `isLeftOut` if it has gone on without this member, in the middle of a recovery. */
  group?: GroupView & { isLeftOut: boolean };
}

const shared = new Shared();

function unseen(error: unknown): Unseen {
  return { problem: explain(error) };
}

/** Never throws and never hangs: what does not answer is reported as such. */
export async function observe(context: Context, system: string | undefined, inFull: boolean): Promise<Observations> {
  const { cluster } = context;
  const { remote, repository } = cluster;
  const home = hasServer(cluster) && system === undefined ? homeOf(cluster) : undefined;
  const timeoutMs = answerTimeoutOf(cluster);
  const ask = <T>(ms: number, what: string, key: unknown[], work: (context: Context) => Promise<T>): Promise<T> =>
    within(ms, what, (signal) =>
      shared.run(JSON.stringify(key), () => work({ ...context, job: { ...context.job, signal } })),
    );

  // The server comes first: whatever it has let go of by then must be in the listing.
  const server =
    home === undefined
      ? null
      : await ask(timeoutMs, remote ? 'The server' : `The server in ${home}`, ['server'], ({ job }) =>
          remote ? observeRemoteServer(cluster, remote, job.signal) : observeServer(cluster, home, job.signal),
        ).catch((error: unknown): ServerView => ({ state: 'unreachable', ...unseen(error) }));
  const running = server && 'systemId' in server ? server : null;

  const place = `The repository ${repository.place}`;
  const reuse = { own: running?.systemId, reuseMs: inFull ? 0 : FULL_LOOK_EVERY_MS };
  const lookAtArchive = async (): Promise<ArchiveView> => {
    const store = await ask(timeoutMs, place, ['open', system, inFull], () => openStore(cluster, system, reuse));
    const own = running?.systemId === store.system.systemId ? running : null;
    // A look that began before the server was asked is sound too: it goes by its own, earlier answer.
    return ask(LISTING_TIMEOUT_MS, place, ['survey', system, inFull], (inner) =>
      observeArchive(inner, store, own, inFull),
    );
  };
  const [archive, streaming, mirror, recovery, group] = await Promise.all([
    lookAtArchive().catch(unseen),
    running &&
      ask(timeoutMs, 'The server', ['streaming'], (inner) =>
        remote ? slotProblems(inner, remote) : streamingProblems(inner),
      ).catch(() => null),
    server && ask(timeoutMs, `The disk of ${home}`, ['mirror'], mirrorProblem).catch(explain),
    // What makes this fail has failed the look at the server too.
    server &&
      ask(timeoutMs, `The disk of ${home}`, ['recovery'], () => observeRecovery(homeOf(cluster))).catch(() => null),
    server && cluster.patroni
      ? viewGroup(
          cluster,
          ask(timeoutMs, place, ['attendance'], () => openStore(cluster, undefined, reuse).then(readAttendance)),
        ).catch(() => undefined)
      : undefined,
  ]);
  const isLeftOut = !!group?.seen && !!recovery?.id && wasMissed(group.seen.config, group.self, recovery.id);
  return { at: Date.now(), server, recovery, archive, streaming, mirror, group: group && { ...group, isLeftOut } };
}
