import type { BackupOptions } from '../backup/session';
import { PgtideError } from '../errors';
import type { Output } from '../owner/operations';
import { runStep } from './run-step';
import { Turns } from './turns';
import type { WorkerState } from './worker-state';

type SessionOperation = 'copyBackup' | 'stopBackup' | 'closeBackup';
type SessionStep<Name extends SessionOperation> = (id: string) => Promise<Output<Name>>;

export interface BackupActivities {
  /** Gives the new backup's id, and the task queue of the process that is to hold its connection. */
  checkArchiving: (cluster: string, hasBegun?: boolean) => Promise<{ id: string; queue: string }>;
  startBackup: (cluster: string, id: string, options: BackupOptions) => Promise<Output<'startBackup'>>;
  copyFiles: SessionStep<'copyBackup'>;
  stopBackup: SessionStep<'stopBackup'>;
  closeBackup: SessionStep<'closeBackup'>;
}

export function backupActivities(worker: WorkerState): BackupActivities {
  const turns = new Turns();
  const inSession =
    <Name extends SessionOperation>(name: Name): SessionStep<Name> =>
    (id) =>
      runStep<Output<Name>>(worker, async (job): Promise<Output<Name>> => {
        const session = worker.sessions.get(id);
        if (!session) throw new PgtideError('session-lost', `This worker no longer holds backup ${id} open.`);
        worker.sessions.delete(id);
        const output = await turns.during(id, name !== 'copyBackup', () =>
          session.owner.call(name, { id } as never, job),
        );
        if (name === 'copyBackup') worker.sessions.set(id, { ...session, at: Date.now() });
        return output;
      });
  return {
    checkArchiving: (cluster, hasBegun) =>
      runStep(worker, async (job) => ({
        ...(await worker.owner(cluster).call(hasBegun ? 'checkArchivingAgain' : 'checkArchiving', null, job)),
        queue: worker.privateQueue,
      })),
    startBackup: (cluster, id, { kind, label, readAll }) =>
      runStep(worker, async (job) => {
        if (worker.owner(cluster).cluster.remote) await turns.take(id, worker.config.backupsAtOnce, job);
        const owner = worker.owner(cluster);
        const started = await turns.during(id, false, () =>
          owner.call('startBackup', { id, kind, label, readAll }, job),
        );
        worker.sessions.set(id, { owner, at: Date.now() });
        return started;
      }),
    copyFiles: inSession('copyBackup'),
    stopBackup: inSession('stopBackup'),
    closeBackup: inSession('closeBackup'),
  };
}
