// A slot keeps WAL on the server's disk until it is stored, so one that stands still fills that disk.
import { connectLive } from '../../cluster/connect';
import type { Context } from '../../cluster/context';
import { describeServer } from '../../cluster/remote-server';
import type { RemoteConfig } from '../../config/types';
import { type Connection, withConnection } from '../../postgres/connection';
import { formatLsn } from '../../postgres/lsn';
import { versionOf } from '../../postgres/versions';
import { pollUntil } from '../../system/async';
import { formatBytes } from '../../text/format';
import {
  dropByHand,
  dropIdleSlot,
  findSlot,
  mayBeSynchronous,
  NAME_STANDBYS,
  type Slot,
  TAKEN_FOR_STANDBY,
} from '../slots';
import type { StreamingProblem } from '../streaming/health';

const SETTLES_WITHIN_MS = 4000;
const IS_CUT_OFF = 'pg_is_in_recovery() AND NOT EXISTS (SELECT FROM pg_stat_wal_receiver)';
const CUT_OFF: StreamingProblem = {
  kind: 'standby-cut-off',
  message:
    'The server is a standby that is not connected to its primary, so what is committed there does not reach the repository.',
  hint: 'Its log gives the reason. Mend that, or point "url" at the primary.',
};
const SYNCHRONOUS: StreamingProblem = {
  kind: 'stream-synchronous',
  message: `${TAKEN_FOR_STANDBY} They may then be reported as safe before any real standby has them.`,
  hint: NAME_STANDBYS,
};
const CHECK_SERVE = 'Check that "pgtide serve" is running; its log gives the reason.';

async function slotFinder(connection: Connection, { slot }: RemoteConfig): Promise<() => Promise<Slot | null>> {
  const version = versionOf((await describeServer(connection)).system.major);
  return () => findSlot(connection, version, slot);
}

/** Well means that the slot is in use, and soon passes the position that the server had when it was first asked. */
export function slotProblems({ cluster, job }: Context, remote: RemoteConfig): Promise<StreamingProblem[]> {
  const look = async (connection: Connection): Promise<StreamingProblem[]> => {
    const find = await slotFinder(connection, remote);
    const due = (await find())?.position ?? 0n;
    const isWell = (found: Slot | null): boolean => found?.active === true && (found.restart ?? -1n) >= due;
    if (await pollUntil(() => find().then(isWell), { timeoutMs: SETTLES_WITHIN_MS, signal: job.signal }))
      return [
        ...((await connection.value<boolean>(IS_CUT_OFF)) ? [CUT_OFF] : []),
        ...((await mayBeSynchronous(connection, remote.slot)) ? [SYNCHRONOUS] : []),
      ];
    const slot = await find();
    if (!slot?.restart) {
      const message = `The replication slot ${remote.slot} is ${slot ? 'lost: the server has given up the WAL that it held' : 'missing'}. What is committed now may never be recoverable.`;
      return [
        {
          kind: 'slot-lost',
          message,
          hint: `"pgtide serve" makes it anew, and takes a backup if WAL was lost. ${CHECK_SERVE}`,
        },
      ];
    }
    const holds = `The replication slot ${remote.slot} holds ${formatBytes(slot.heldBytes)} of WAL on the server's disk, which the repository lacks. PostgreSQL stops when that disk is full.`;
    const lastResort = `If the disk is nearly full, give that WAL up with: ${dropByHand(remote.slot)}`;
    return slot.active
      ? [
          {
            kind: 'slot-holds-wal',
            message: `Streaming does not keep up. ${holds}`,
            hint: `Check the network, and how fast the repository can be written. ${lastResort}`,
          },
        ]
      : [
          {
            kind: 'streaming-stopped',
            message: `WAL is not being streamed. ${holds}`,
            hint: `${CHECK_SERVE} ${lastResort}`,
          },
        ];
  };
  return withConnection(connectLive(cluster), look, job.signal);
}

/** Drops the slot if it holds too much, is not in use, and still stands where the last call found it. */
export async function boundSlot(
  { cluster, job }: Context,
  { stoodAt }: { stoodAt?: string },
): Promise<{ standsAt?: string; droppedBytes?: number }> {
  const { remote } = cluster;
  if (!remote) return {};
  const bound = async (connection: Connection): ReturnType<typeof boundSlot> => {
    const slot = await (await slotFinder(connection, remote))();
    if (!slot?.restart) return {};
    const standsAt = formatLsn(slot.restart);
    const isStuck = standsAt === stoodAt && slot.heldBytes > (remote.holdAtMost ?? Infinity);
    // A stream that fails again and again has the slot for a moment each time.
    const isDropped =
      isStuck && (await pollUntil(() => dropIdleSlot(connection, remote.slot), { timeoutMs: SETTLES_WITHIN_MS }));
    return isDropped ? { droppedBytes: slot.heldBytes } : { standsAt };
  };
  return withConnection(connectLive(cluster), bound, job.signal);
}
