import { followUntil } from '../changes/find';
import type { CatalogFollower } from '../changes/follow-catalog';
import { findName, isNamed, namesOf } from '../changes/names';
import { contentsFor, NeededFiles } from '../changes/needed-files';
import { openSource } from '../changes/source';
import type { Context } from '../cluster/context';
import { openStore } from '../cluster/open-store';
import { refused } from '../errors';
import { lineageTo } from '../history/inventory';
import type { WalReader } from '../history/wal-reader';
import type { DatabaseCatalog } from '../postgres/catalog/catalog';
import { type DatabaseRow, FIRST_USER_OID } from '../postgres/catalog/rows';
import { parseLsn, segmentOf } from '../postgres/lsn';
import type { Plan } from '../restore/plan/types';
import { provePlan } from '../restore/preflight/prove-plan';
import { recoverScratch, type ScratchCopy } from '../restore/scratch/scratch-copy';
import { printable } from '../text/format';
import { describeTarget } from '../text/target';
import type { RescueRequest } from './request';

/** The catalogs as they are at the plan's target. */
export async function catalogAt(
  context: Context,
  reader: WalReader,
  plan: Plan,
  needed?: NeededFiles,
): Promise<CatalogFollower> {
  const to = parseLsn(plan.endLsn);
  const lineage = lineageTo(reader.inventory, plan.timeline);
  const lastSegment = segmentOf(to - 1n, plan.system.segmentSize);
  const source = await openSource(context, reader, { lineage, backup: plan.backup, lastSegment });
  return followUntil(source, to, needed);
}

/** The one that the request names, or else all. */
export function databasesFor({ catalog }: CatalogFollower, { database, target }: RescueRequest): DatabaseRow[] {
  const usable = catalog.databases.all().filter(({ isInvalid }) => !isInvalid);
  if (database === undefined) return usable;
  const names = usable.map(({ name }) => name);
  const name = findName(names, database);
  if (name !== undefined) return usable.filter((row) => row.name === name);
  throw refused(
    `There was no database ${printable(database)} at that target (${describeTarget(target)}).`,
    `There were: ${names.sort().map(printable).join(', ')}.`,
  );
}

/** Every table that the request's names may mean; null for all. The copy's own catalog decides later. Pure. */
function tablesFor(database: DatabaseCatalog, { tables, schemas = [] }: RescueRequest): number[] | null {
  if (tables.length + schemas.length === 0) return null;
  const isWanted = (names: ReturnType<typeof namesOf>): boolean =>
    tables.some((text) => isNamed(names, text)) ||
    schemas.some((text) => names.schema === null || findName([names.schema], text) !== undefined);
  const rows = database.classes.all().filter((row) => row.oid >= FIRST_USER_OID && isWanted(namesOf(row, database)));
  return rows.map(({ oid }) => oid);
}

/** Recovers a scratch copy that holds only the catalogs and what is to be dumped. */
export async function recoverForRescue(
  context: Context,
  { id, request, backup }: { id: string; request: RescueRequest; backup: string },
): Promise<ScratchCopy> {
  const { target, timeline, system, bin } = request;
  const goal = { target, timeline, backup };
  const { plan, archive } = await provePlan(context, await openStore(context.cluster, system), goal, {
    trusting: true,
  });
  const needed = new NeededFiles();
  const follower = await catalogAt(context, archive.reader, plan, needed);
  const wanted = new Map<number, number[] | null>();
  for (const { oid } of databasesFor(follower, request))
    wanted.set(oid, tablesFor(await follower.catalog.open(oid), request));
  const contents = await contentsFor(follower, needed, wanted);
  return recoverScratch(context, { id, ...goal, system, bin, ...contents });
}
