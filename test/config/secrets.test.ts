import fc from 'fast-check';
import { configFromValues } from '../../src/config/load';
import { readSecret, redact, withSecretsRead } from '../../src/config/secrets';
import { SAVED_AS, useFolder } from './folder';

const { folder, write } = useFolder();
afterEach(() => delete process.env.PGTIDE_TEST_SECRET);

test.each([...SAVED_AS, ['Latin-1', (text) => Buffer.from(text, 'latin1')]])(
  'a passphrase saved with %s is the same passphrase',
  (_, save) => expect(readSecret({ file: write('pass', save(' grüne Soße \n')) })).toBe(' grüne Soße '),
);

test('a binary key keeps every byte, a final newline included', () => {
  fc.assert(
    fc.property(fc.uint8Array({ minLength: 29, maxLength: 29 }), (random) => {
      const key = Buffer.from([1, 1, ...random, 10]);
      const secret = readSecret({ file: write('key', key) });
      expect(Buffer.from(secret, 'hex')).toEqual(key);
      expect(readSecret(secret)).toBe(secret);
    }),
    { seed: 1 },
  );
});

test('an empty, unset or missing secret is an error that names its source', () => {
  expect(() => readSecret({ file: write('empty', '\uFEFF\r\n') })).toThrow(/empty is empty/);
  expect(() => readSecret({ file: `${folder}/none` })).toThrow(/Could not read the secret: .*none does not exist/);
  expect(() => readSecret({ env: 'PGTIDE_TEST_SECRET' })).toThrow('PGTIDE_TEST_SECRET is not set');
});

test("a cluster's secrets are read into a copy", () => {
  process.env.PGTIDE_TEST_SECRET = 'one\n';
  const values = { repository: 'r', password: { env: 'PGTIDE_TEST_SECRET' }, passphrase: { file: write('p', 'two') } };
  const { main } = configFromValues({ clusters: { main: values } }, folder).clusters;
  expect(withSecretsRead(main)).toEqual({ ...main, password: 'one', passphrase: 'two' });
  expect(main.password).toEqual({ env: 'PGTIDE_TEST_SECRET' });
});

test.each([
  ['at postgres://me:p@s/s@db:5432/x now', 'at postgres://me:***@db:5432/x now'],
  ['postgres://me@db:5432/x?password=abc&sslmode=require', 'postgres://me@db:5432/x?password=***&sslmode=require'],
  ["host=db password='a b\\'c' port=1", 'host=db password=*** port=1'],
  ['postgres://me@db:5432/x', 'postgres://me@db:5432/x'],
])('redacts %s', (text, shown) => expect(redact(text)).toBe(shown));
