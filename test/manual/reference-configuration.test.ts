/* eslint-disable @typescript-eslint/no-explicit-any -- walks JSON of any shape */
// Holds the tables of docs/reference/configuration.md against the JSON Schema and the loader.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'yaml';
import { loadConfig } from '../../src/config/load';
import { STORE_KINDS } from '../../src/config/stores';
import { scratchFolder } from '../support/scratch';

const CLUSTER = 'clusters.main.';
/** The two forms of a secret, and YAML's merge key. They may stand in many places, so the page describes them once. */
const EVERYWHERE = ['env', 'file', '<<'];

const read = (path: string) => readFileSync(join(__dirname, '../..', path), 'utf8');
const folder = scratchFolder();
afterAll(() => rmSync(folder, { recursive: true, force: true }));

function rowsOf(section: string, prefix: string) {
  const rows = [...section.matchAll(/^\| `([^`]+)` +\| (.*?) +\|/gm)];
  return rows.map(([, key, fallback]) => ({ key: prefix + key, literal: /^`([^`]+)`$/.exec(fallback)?.[1] }));
}

const [, ofHost, ofCluster] = read('docs/reference/configuration.md').split(/^## Keys of .*/m);
const rows = [...rowsOf(ofHost, ''), ...rowsOf(ofCluster, CLUSTER)];

/** A key with each key above it, since a section such as `backup` has no row of its own. */
function withSections(key: string): string[] {
  return key.split('.').map((_, at, names) => names.slice(0, at + 1).join('.'));
}

/** Every key that the schema allows, with `main` for a name that the user chooses. */
function keysOf(node: any, path: string, schema: any): string[] {
  if (typeof node !== 'object') return [];
  const referred = node.$ref
    ?.split('/')
    .slice(1)
    .reduce((parent: any, name: string) => parent[name], schema);
  const forms = [referred, node.anyOf, node.oneOf, node.allOf, node.items].flat();
  const named = Object.entries(node.properties ?? {}).filter(
    ([name]) => !EVERYWHERE.includes(name) || path + name === `${CLUSTER}patroni.file`,
  );
  return [
    ...forms.flatMap((form) => keysOf(form, path, schema)),
    ...named.flatMap(([name, child]) => [path + name, ...keysOf(child, `${path}${name}.`, schema)]),
    ...keysOf(node.additionalProperties, `${path}main.`, schema),
  ];
}

test('the manual has exactly the keys of the schema', () => {
  const schema = JSON.parse(read('deploy/pgtide.schema.json'));
  const all = (keys: string[]) => [...new Set(keys.flatMap(withSections))].sort();
  const keys = rows.map(({ key }) => key.replace('[]', ''));
  // The second repository takes the keys of the first one's store.
  const ofStores = keys.filter((key) => STORE_KINDS.some((kind) => key.startsWith(`${CLUSTER}${kind}.`)));
  expect(all([...keys, ...ofStores.map((key) => key.replace(CLUSTER, `${CLUSTER}mirror.`))])).toEqual(
    all(keysOf(schema, '', schema)),
  );
});

/** Loads a file that has the optional sections but no optional key, apart from the one given. */
function loadWith(key?: string, value?: unknown) {
  const drill = { checks: [{ sql: 'select 1' }] };
  const main = {
    pgdata: '/data',
    repository: '/backups',
    mirror: { repository: '/second' },
    patroni: { file: '/patroni.yml' },
    drill,
  };
  const values = { clusters: { main } };
  if (key) {
    const names = key.replace('[]', '.0').split('.');
    names.slice(0, -1).reduce((parent: any, name) => (parent[name] ??= {}), values)[names.at(-1)] = value;
  }
  writeFileSync(join(folder, 'pgtide.yaml'), JSON.stringify(values));
  return loadConfig(join(folder, 'pgtide.yaml'));
}

test.each(rows.filter(({ literal }) => literal))('$key is $literal by default', ({ key, literal }) => {
  expect(loadWith(key, parse(literal))).toEqual(loadWith());
});
