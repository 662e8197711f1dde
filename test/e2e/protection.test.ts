// The manual's recipe against an intruder, with the intruder.
import { execFileSync } from 'node:child_process';
import { dirname, join } from 'node:path';
import { statSync } from 'node:fs';
import {
  DeleteObjectCommand,
  ListObjectsV2Command,
  PutBucketPolicyCommand,
  PutBucketVersioningCommand,
  PutObjectCommand,
  S3Client,
} from '@aws-sdk/client-s3';
import { Reader } from '../manual/guides-reader';
import { Site } from '../support/pgtide';
import { freePort, startPostgres, waitFor } from '../support/postgres';
import { startProxy } from '../support/proxy';
import { startS3 } from '../support/s3';
import { obtainProgram } from '../support/store-programs';
import { secretFile } from '../support/stores';
import { testIfTool } from '../support/tools';
import { terminalWith } from './guide-terminal';

process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';

/** S3 dates an old version by when it was written, and the gateway by when it was replaced. Its id, a ULID, has the former. */
function datedAsInS3(listing: string): string {
  return listing.replace(/<Version>.*?<\/Version>/gs, (version) => {
    const [, digits = ''] = /<VersionId>(\w{10})\w{16}</.exec(version) ?? [];
    const time = [...digits].reduce((sum, digit) => sum * 32 + '0123456789ABCDEFGHJKMNPQRSTVWXYZ'.indexOf(digit), 0);
    return version.replace(/(?<=<LastModified>)[^<]+/, new Date(digits ? time : 1e12).toISOString());
  });
}

testIfTool('go', 'micromamba')(
  'an intruder overwrites all that the host can reach, and the history comes back',
  async () => {
    const s3 = await startS3('versitygw', true);
    const dated = Object.assign(await startProxy(s3.endpoint), { rewrite: datedAsInS3 });
    const site = new Site(await startPostgres({ initdb: ['--wal-segsize=1'], settings: { archive_mode: 'on' } }));
    const { server } = site;
    const [Bucket, reader] = [s3.bucket, new Reader(['protect-backups'])];
    const clientOf = (credentials) =>
      new S3Client({ endpoint: s3.endpoint, region: 'us-east-1', forcePathStyle: true, credentials });
    const hosts = { accessKeyId: 'db1', secretAccessKey: 'secret-of-db1' };
    const [admin, intruder] = [clientOf(s3.keys), clientOf(hosts)];
    const protection = async (...args) => (await site.json(...args)).checks.find(({ name }) => name === 'protection');
    try {
      const manage = ['admin', '-a', s3.keys.accessKeyId, '-s', s3.keys.secretAccessKey, '-er', s3.endpoint];
      execFileSync(await obtainProgram('versitygw'), [
        ...manage,
        'create-user',
        '-a',
        'db1',
        '-s',
        hosts.secretAccessKey,
        '-r',
        'user',
      ]);
      const Policy = reader
        .take('protect-backups', 'Limit what the host may do')
        .text.replace(/arn:aws:iam::[^"]+/, 'db1');
      await admin.send(new PutBucketPolicyCommand({ Bucket, Policy }));
      const file = secretFile(
        s3.root,
        'db1',
        `aws_access_key_id = db1\naws_secret_access_key = ${hosts.secretAccessKey}\n`,
      );
      await server.query('create table ledger (id int primary key)');
      const init = site.initArgs(...s3.flags('postgres'), '--s3-credentials', file);
      expect(await protection(...init)).toMatchObject({
        result: 'ok',
        protected: false,
        detail: expect.stringContaining('could overwrite the'),
      });

      await admin.send(new PutBucketVersioningCommand({ Bucket, VersioningConfiguration: { Status: 'Enabled' } }));
      const [to, port, rescued] = [join(server.root, 'recovered'), await freePort(), join(server.root, 'rescued')];
      const owner = statSync(server.root).uid;
      const values = {
        'pgtide check': `pgtide check --config ${site.config}`,
        '/srv/rescued': rescued,
        'postgres:': String(owner),
        '/srv/recovered': `${to} --port ${port} --state ${site.state} --bin ${server.bin} ${process.getuid() === 0 ? `--user ${owner}` : ''}`,
        '2026-12-20 03:00:00': '',
      };
      const rclone = {
        TYPE: 's3',
        PROVIDER: 'Other',
        ENDPOINT: dated.endpoint,
        ACCESS_KEY_ID: s3.keys.accessKeyId,
        SECRET_ACCESS_KEY: s3.keys.secretAccessKey,
      };
      const env = {
        ...Object.fromEntries(Object.entries(rclone).map(([key, value]) => [`RCLONE_CONFIG_STORE_${key}`, value])),
        RCLONE_CONFIG: '/dev/null',
        PATH: `${dirname(await obtainProgram('rclone'))}:${process.env.PATH}`,
      };
      const follow = reader.open('protect-backups', terminalWith(values, env));
      await follow('Check it');
      await site.ok('backup');
      await site.write();
      await site.archive();
      await server.stop('immediate');
      const before = Math.ceil(Date.now() / 1000) * 1000;
      values['2026-12-20 03:00:00'] = new Date(before).toISOString();
      await waitFor('the next second', () => Date.now() > before + 1000);

      for (const { Key } of (await intruder.send(new ListObjectsV2Command({ Bucket }))).Contents) {
        await expect(intruder.send(new DeleteObjectCommand({ Bucket, Key }))).rejects.toThrow('Access Denied');
        await intruder.send(new PutObjectCommand({ Bucket, Key, Body: 'pay up' }));
      }
      expect((await site.run('list')).code).toBe(1);
      await follow('Recover after an intruder');
      expect(await site.rows(site.attach(to, port))).toEqual([1]);
      expect(reader.unread()).toEqual([]);
    } finally {
      await site.destroy();
      await Promise.all([dated.stop(), s3.stop()]);
    }
  },
);
