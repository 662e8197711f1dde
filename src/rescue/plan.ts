import type { Context } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import { findBinaries } from '../postgres/binaries';
import { findClient } from '../postgres/client-programs';
import { provePlan } from '../restore/preflight/prove-plan';
import { catalogAt, databasesFor } from './partial-copy';
import type { RescueRequest } from './request';

export interface RescuePlan {
  backup: string;
}

/** Proves that the target can be reached, that the database was there, and that there is a `pg_dump`. Restores nothing. */
export async function planRescue(context: Context, request: RescueRequest): Promise<RescuePlan> {
  const store = await openStore(context.cluster, request.system);
  const { major } = store.system;
  await findClient(['pg_dump'], major, [await findBinaries(major, [request.bin ?? context.cluster.bin])]);
  const { plan, archive } = await provePlan(context, store, request);
  if (request.database !== undefined) databasesFor(await catalogAt(context, archive.reader, plan), request);
  return { backup: plan.backup.id };
}
