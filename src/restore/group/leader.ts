import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { connectLive, primaryPosition } from '../../cluster/connect';
import { type Context, pgdataOf } from '../../cluster/context';
import { startMember } from '../../cluster/member';
import { openStore } from '../../cluster/open-store';
import { PgtideError } from '../../errors';
import { Patroni, PATRONI_TIMEOUT_MS } from '../../patroni/patroni';
import { withConnection } from '../../postgres/connection';
import { readControl } from '../../postgres/control';
import { historyName } from '../../postgres/lsn';
import { getWal } from '../../repository/wal';
import { pollUntil } from '../../system/async';
import { unlessAbsent } from '../../system/files';
import type { Share } from '../request';
import { liftFence } from './fence';

/** The timeline that the replicas are to follow. */
export interface LeadersHistory {
  timeline: number;
  /** The history file of each timeline up to that one, as far as it can be had, in base64. */
  files: Record<number, string>;
}

/** A paused Patroni gives its leader lock to the one server that runs as a primary. */
export async function takeLead(context: Context, { member }: Share): Promise<LeadersHistory> {
  const { cluster, job } = context;
  const [patroni, pgdata] = [new Patroni(cluster), pgdataOf(cluster)];
  await liftFence(pgdata);
  await startMember(context);
  const { system, version } = await readControl(pgdata);
  const position = await withConnection(connectLive(cluster), (open) => primaryPosition(open, system), job.signal);
  await patroni.wake();
  const leads = async (): Promise<boolean> => (await patroni.group()).leader === member.name;
  if (!position || !(await pollUntil(leads, { timeoutMs: PATRONI_TIMEOUT_MS, signal: job.signal }))) {
    const why = position ? 'has not taken the leader lock' : 'runs as a replica';
    throw new PgtideError('failed', `It was to lead, but ${why}.`, "Patroni's log says why.");
  }
  const files: LeadersHistory['files'] = {};
  const store = openStore(cluster).catch(() => null);
  for (let timeline = 2; timeline <= position.timeline; timeline++) {
    const name = historyName(timeline);
    const bytes =
      (await unlessAbsent(readFile(join(pgdata, version.walFolder, name)))) ??
      (await store.then((open) => open && getWal(open, name)).catch(() => null))?.bytes;
    if (bytes) files[timeline] = bytes.toString('base64');
  }
  return { timeline: position.timeline, files };
}
