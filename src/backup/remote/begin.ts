import { connectLive, connectReplication } from '../../cluster/connect';
import type { Context } from '../../cluster/context';
import type { RemoteCluster } from '../../cluster/open-store';
import { PgtideError, refused } from '../../errors';
import { type Connection, SERVER_NOW, withConnection } from '../../postgres/connection';
import { CONTROL_FILE, parseControl } from '../../postgres/control';
import { tablespaceFolder } from '../../postgres/data-files';
import { BaseBackup } from '../../postgres/replication/base-backup';
import { versionOf } from '../../postgres/versions';
import { tablespaceLink } from '../../repository/backup-format/paths';
import type { Tablespace } from '../../repository/backups';
import type { Moment } from '../../text/moment';
import { askBeforeBackup, type BackupEnd, type RunningBackup } from '../source';
import { copySent } from './copy';
import { SentFiles } from './sent-files';
import { askSettings, launchOf } from './settings';

async function tablespacesIn(connection: Connection): Promise<number[]> {
  return (await connection.rows<{ oid: number }>('SELECT oid FROM pg_tablespace WHERE oid >= 16384')).map(
    ({ oid }) => oid,
  );
}

/** As the server would write it, for those who restore without pgtide. */
function tablespaceMap(tablespaces: Tablespace[], major: number): Buffer {
  const special = major >= 14 ? /[\n\r\\]/g : /[\n\r]/g;
  return Buffer.from(tablespaces.map(({ oid, location }) => `${oid} ${location.replace(special, '\\$&')}\n`).join(''));
}

/** A backup that the server sends over the replication protocol. */
export async function beginRemoteBackup(context: Context, live: RemoteCluster, id: string): Promise<RunningBackup> {
  const { cluster, job } = context;
  const { store } = live;
  const { major } = store.system;
  const [before, settings, spaces] = await withConnection(
    connectLive(cluster),
    async (open) => [await askBeforeBackup(open), await askSettings(open), await tablespacesIn(open)] as const,
    job.signal,
  );
  const replication = await connectReplication(cluster, 'pgtide backup');
  job.progress({ doing: 'Waiting for a checkpoint' });
  const backup = await replication.unlessAborted(
    () => BaseBackup.begin(replication, major, `pgtide ${id}`),
    job.signal,
  );
  const versionFolder = tablespaceFolder(major, live.catalogVersion);
  const sent = new SentFiles(backup, versionFolder);
  replication.onNotice = (notice) => sent.hear(notice);
  const totalBytes = backup.archives.reduce((sum, { bytes }) => sum + bytes, 0);

  const end = async (): Promise<BackupEnd> => {
    const control = parseControl(sent.finalFiles.get(CONTROL_FILE) ?? Buffer.alloc(0), versionOf(major));
    if (!control || !backup.stop)
      throw new PgtideError('session-lost', `The server sent no sound ${CONTROL_FILE}.`, 'Take the backup again.');
    const { lsn: stopLsn, timeline } = before.standby ? control.minRecovery : backup.stop;
    const [at, lasting] = await withConnection(
      connectLive(cluster),
      async (open) => [await open.value<Moment>(SERVER_NOW), await tablespacesIn(open)] as const,
    );
    const lacking = spaces.find(
      (oid) => lasting.includes(oid) && !sent.found.folders.includes(`${tablespaceLink(oid)}/${versionFolder}`),
    );
    if (lacking)
      throw refused(
        `The server did not send tablespace ${lacking}.`,
        'Check that its folder is there, and that pg_tblspc has a link to it.',
      );
    const map = tablespaceMap(sent.found.tablespaces, major);
    const files = [...sent.finalFiles, ['tablespace_map', map] as const].flatMap(([path, data]) =>
      data.length > 0 ? { path, data } : [],
    );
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
