import { Command, Option } from 'commander';
import { PgtideError } from '../../errors';
import type { Dump } from '../../rescue/dump';
import type { RescueRequest } from '../../rescue/request';
import { shortHash } from '../../system/hash';
import { formatBytes, plural, printable } from '../../text/format';
import { formatMoment } from '../../text/moment';
import { describeTarget } from '../../text/target';
import { describeCommit } from '../../workflows/reports';
import { withTemporal } from '../bundles';
import { action, type Invocation } from '../invocation';
import { describeLoading, loadCommands } from '../load-commands';
import { example, goalOf, path, repeated, type TargetFlags, withSource, withTarget } from '../options';
import { collect, OutputFile } from '../output-file';

interface Flags extends TargetFlags {
  table?: string[];
  schema?: string[];
  database?: string;
  format: RescueRequest['format'];
  out: string;
  overwrite?: boolean;
  /** The command itself writes the file, so it must stay. */
  detach?: never;
}

function describeDump(dump: Dump, file: string): string[] {
  const { database, tables, schemas, partitions, bytes, lastKept, warnings } = dump;
  const family = tables.join(', ') + (partitions > 0 ? ` with ${plural(partitions, 'partition')}` : '');
  const part = schemas.length > 0 ? `schema ${schemas.join(', ')}` : family;
  const subject = printable(`${part && `${part} of `}database ${database}`);
  const last = describeCommit(lastKept, 'within the backup', (time) => formatMoment(time, 'exact'));
  return [
    `Rescued ${subject} into ${file} (${formatBytes(bytes)}). The cluster was not touched.`,
    `Last kept: ${last}.`,
    ...warnings.map((warning) => `Warning: ${warning}`),
    '',
    ...describeLoading(dump, loadCommands(dump, file)),
  ];
}

async function rescue(invocation: Invocation<Flags>): Promise<void> {
  const { flags } = invocation;
  const { table: tables = [], schema: schemas, database, format, system, bin } = flags;
  if (schemas && database === undefined) throw new PgtideError('usage', '--schema needs --database.');
  if (tables.length === 0 && database === undefined) {
    throw new PgtideError('usage', 'There is nothing to rescue.', 'Name tables with --table, or a whole --database.');
  }
  const request: RescueRequest = { ...(await goalOf(flags)), tables, schemas, database, format, system, bin };
  const { name: cluster } = await invocation.cluster();
  const file = new OutputFile(flags.out, flags.overwrite ?? false);
  await file.check();

  // "10 minutes ago" must find the same run a minute later.
  const asked = { ...request, target: flags.time === undefined ? request.target : [flags.time, flags.exclusive] };
  const job = `rescue-${shortHash(JSON.stringify(asked), 8)}`;
  await withTemporal(invocation, async (temporal) => {
    const dump = await temporal.run<Dump>({
      job,
      type: 'rescue',
      summary: `Rescue from ${cluster}, recovered to ${describeTarget(request.target)}`,
      asked,
      untilMemo: 'dumped',
      input: () => temporal.sign('rescue', request),
    });
    if (!dump) return;
    await file.write(collect(invocation, dump.id, dump.bytes));
    await temporal.release(job);
    const shown = { ...dump, destination: undefined, fits: undefined };
    invocation.report({ ...shown, file: file.path, ...loadCommands(dump, file.path) }, describeDump(dump, file.path));
  });
}

export function rescueCommand(): Command {
  const command = withTarget(
    new Command('rescue').description(
      'Dump tables, schemas or a database as they were, while the cluster keeps running',
    ),
  )
    .option('--table <name>', 'a table, with its partitions; may be repeated', repeated)
    .addOption(
      new Option('--schema <name>', 'a schema, with all that is in it; may be repeated')
        .argParser(repeated)
        .conflicts('table'),
    )
    .option('--database <name>', 'recover only this database; alone, dump all of it')
    .requiredOption('--out <file>', 'the file to write', path)
    .addOption(new Option('--format <format>', "pg_dump's format").choices(['plain', 'custom']).default('plain'))
    .option('--overwrite', 'replace the file if it exists')
    .action(action(rescue));
  return example(
    withSource(command),
    'pgtide rescue --table orders --database shop --before 7421 --out orders.sql',
    'pgtide rescue --database shop --time "1 hour ago" --format custom --out shop.dump',
  );
}
