// The first step of an undo. It leaves `past.json` and the images of the rows in the job's scratch folder.
import { join } from 'node:path';
import type { Context } from '../cluster/context';
import { hasCode } from '../errors';
import { formatLsn } from '../postgres/lsn';
import { tipOf } from '../postgres/timeline-history';
import { type MoveTo, NeverOpened } from '../restore/scratch/partial-replay';
import { inScratchFolder, stepThroughScratch } from '../restore/scratch/scratch-copy';
import { writeDurably } from '../system/files';
import { listSome } from '../text/format';
import { type LiveHistory, openLiveHistory, requireNotUndone } from './once';
import { type Choice, choose, labelOf, tablesOf } from './past/choose';
import { Images } from './past/images';
import { RowVersions } from './past/row-versions';
import { type Seen, stepThrough } from './past/step-through';
import { trace } from './past/trace';
import { IMAGES_FILE, type Past, PAST_FILE } from './past-file';
import { requireNoSchema, requireSuperuser } from './present';
import { concerning } from './schema/differences';
import type { UndoRequest } from './types';

const UNDEFINED_FILE = '58P01';

/** The catalogs of which an undo puts back what matters. */
const COVERED =
  /^pg_(class|attribute|attrdef|type|enum|range|depend|index|constraint|trigger|rewrite|proc|aggregate|namespace|description|inherits|partitioned_table|sequence|policy|statistic.*|publication_rel|extension|init_privs)$/;

/** What cannot be put back, as far as the WAL tells. Pure. */
function warningsOf({ transactions, names, unlogged: unloggedTables }: Choice, { differences }: Seen): string[] {
  const all = <Item>(of: (transaction: Choice['transactions'][number]) => Item[]): Item[] => [
    ...new Set(transactions.flatMap(of)),
  ];
  const warn = (items: string[], sentence: string): string[] =>
    items.length > 0 ? [`${sentence}: ${listSome(items)}.`] : [];
  const labels = (oids: number[]): string[] => oids.map((oid) => labelOf(names.get(oid)));
  // An extension writes to many catalogs, and is put back as a whole.
  const hasExtension = Object.keys(differences).some((key) => key.startsWith('extension/'));
  return [
    ...warn(labels(all(({ unlogged }) => unlogged)), 'Rows of unlogged tables are in no backup, and do not come back'),
    ...warn(unloggedTables, 'The WAL does not show whether rows of unlogged tables were changed too'),
    ...warn(
      labels(all(({ refreshed }) => refreshed)),
      'A refresh of a materialized view is not undone, so refresh these again',
    ),
    ...warn(
      hasExtension ? [] : all(({ catalogs }) => catalogs).filter((name) => !COVERED.test(name)),
      'Changes to these catalogs are not undone',
    ),
    ...(transactions.some(({ writesShared }) => writesShared)
      ? ['Changes to roles, databases, tablespaces and subscriptions are not undone.']
      : []),
  ];
}

interface Job {
  id: string;
  requestId: string;
  request: UndoRequest;
}

async function readChoice(
  context: Context,
  { id, requestId, request }: Job,
  { live, reader, lineage, undos }: LiveHistory,
  choice: Choice,
): Promise<void> {
  const { major } = live.store.system;
  const { transactions, database, backup, contents } = choice;
  const undone = transactions.map(({ xid, lsn }) => ({ xid, lsn: formatLsn(lsn) }));
  const chosen = choice.tables && [...choice.tables];
  if (request.into === undefined) requireNotUndone(undos, { undone, tables: chosen });
  else await requireNoSchema(context.cluster, database, request.into);

  const written = transactions.flatMap(tablesOf);
  const target = { kind: 'lsn', lsn: undone.at(-1)!.lsn } as const;
  const wanted = { id, target, timeline: tipOf(lineage).timeline, backup: backup.id, database, ...contents };

  await inScratchFolder(context, id, async (folder) => {
    const images = await Images.create(join(folder, IMAGES_FILE), major);
    const versions = new RowVersions(new Map(transactions.flatMap(({ files }) => [...files])), folder);
    const work = async (moveTo: MoveTo): Promise<Seen> =>
      stepThrough(moveTo, choice, await trace(context, reader, lineage, choice, versions), images, {
        major,
        job: context.job,
      });
    const seen = await stepThroughScratch(context, folder, wanted, work)
      .finally(() => images.close())
      .finally(() => versions.close());
    const [once, stepped] = [new Set<number>(), new Set<number>()];
    for (const oid of written) (once.has(oid) ? stepped : once).add(oid);
    const past: Past = {
      ...{ requestId, request, major, database, encoding: images.encoding || 'SQL_ASCII', undone, chosen },
      sequences: seen.sequences,
      differences: choice.tables ? concerning(seen.differences, choice.tables) : seen.differences,
      tables: [...images.tables.values()],
      stepped: [...stepped],
      warnings: warningsOf(choice, seen),
    };
    await writeDurably(join(folder, PAST_FILE), JSON.stringify(past));
  });
}

/** Safe to repeat. It changes nothing on the running server. */
export async function readPast(context: Context, job: Job): Promise<void> {
  await requireSuperuser(context.cluster);
  const history = await openLiveHistory(context);
  const chooseWithout = (unfit: string[]): Promise<Choice> =>
    choose(context, history.reader, history.lineage, job.request, unfit);
  const unfit: string[] = [];
  for (let choice = await chooseWithout(unfit); ;) {
    try {
      return await readChoice(context, job, history, choice);
    } catch (error) {
      const { contents, backup } = choice;
      if (error instanceof NeverOpened) {
        unfit.push(backup.id);
        choice = await chooseWithout(unfit).catch(() => Promise.reject(error));
      } else if (hasCode(error, UNDEFINED_FILE) && contents.onlyFiles) {
        // The function of an index or a generated column has read a table that the copy lacks.
        choice = { ...choice, contents: { onlyDatabases: contents.onlyDatabases } };
      } else throw error;
    }
  }
}
