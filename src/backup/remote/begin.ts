import { connectLive, connectReplication } from '../../cluster/connect';
import type { Context } from '../../cluster/context';
import type { RemoteCluster } from '../../cluster/open-store';
import { PgtideError } from '../../errors';
import { SERVER_NOW, withConnection } from '../../postgres/connection';
import { CONTROL_FILE, parseControl } from '../../postgres/control';
import { tablespaceFolder } from '../../postgres/data-files';
import { BaseBackup } from '../../postgres/replication/base-backup';
import { versionOf } from '../../postgres/versions';
import type { Moment } from '../../text/moment';
import { askBeforeBackup, type BackupEnd, type RunningBackup } from '../source';
import { copySent } from './copy';
import { SentFiles } from './sent-files';
import { askSettings, launchOf } from './settings';

/** A backup that the server sends over the replication protocol. */
export async function beginRemoteBackup(context: Context, live: RemoteCluster, id: string): Promise<RunningBackup> {
  const { cluster, job } = context;
  const { store } = live;
  const { major } = store.system;
  const [before, settings] = await withConnection(
    connectLive(cluster),
    async (open) => [await askBeforeBackup(open), await askSettings(open)] as const,
    job.signal,
  );
  const replication = await connectReplication(cluster, 'pgtide backup');
  job.progress({ doing: 'Waiting for a checkpoint' });
  const backup = await replication.unlessAborted(
    () => BaseBackup.begin(replication, major, `pgtide ${id}`),
    job.signal,
  );
  const sent = new SentFiles(backup, tablespaceFolder(major, live.catalogVersion));
  replication.onNotice = (notice) => sent.hear(notice);
  const totalBytes = backup.archives.reduce((sum, { bytes }) => sum + bytes, 0);

  const end = async (): Promise<BackupEnd> => {
    const control = parseControl(sent.finalFiles.get(CONTROL_FILE) ?? Buffer.alloc(0), versionOf(major));
    if (!control || !backup.stop)
      throw new PgtideError('session-lost', `The server sent no sound ${CONTROL_FILE}.`, 'Take the backup again.');
    const { lsn: stopLsn, timeline } = before.standby ? control.minRecovery : backup.stop;
    const at = await withConnection(connectLive(cluster), (open) => open.value<Moment>(SERVER_NOW));
    const files = [...sent.finalFiles].flatMap(([path, data]) => (data.length > 0 ? { path, data } : []));
    return { stopLsn, timeline, at, control, files, launch: launchOf(settings, sent.settingsFiles, major) };
  };
  return {
    kind: before.standby ? 'standby' : 'primary',
    startLsn: backup.start.lsn,
    startedAt: before.at,
    superuser: before.superuser,
    // A loss shows in the stream, after what had arrived by then. Once all has been sent, it does no harm.
    lost: new AbortController().signal,
    copy: (inner, request) =>
      replication.unlessAborted(() => copySent(inner, store, sent, totalBytes, request), inner.job.signal),
    end,
    close: () => Promise.resolve(replication.close()),
  };
}
