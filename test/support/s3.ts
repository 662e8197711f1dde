import { randomBytes } from 'node:crypto';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { freePort } from '../../src/system/ports';
import { scratchFolder } from './scratch';
import { obtainProgram } from './store-programs';
import { secretFile, startServer, type TestStore } from './stores';

process.env.AWS_EC2_METADATA_DISABLED = 'true';

export interface TestS3 extends TestStore {
  bucket: string;
  /** In AWS's own format; the user that test servers run as can read it. */
  credentialsFile: string;
  keys: { accessKeyId: string; secretAccessKey: string };
  /** The bucket's objects, as files. */
  folder: string;
}

/**
 * An S3 server on loopback with one empty bucket: Versity Gateway, or rclone, which ignores conditional writes.
 * With `hasUsers`, the gateway has users, policies and versions too.
 */
export async function startS3(server: 'versitygw' | 'rclone' = 'versitygw', hasUsers = false): Promise<TestS3> {
  const [program, root, port] = [await obtainProgram(server), scratchFolder(), await freePort()];
  const [data, bucket, address] = [join(root, 'data'), 'backups', `127.0.0.1:${port}`];
  const [access, secret] = ['pgtide-test', randomBytes(20).toString('hex')];
  for (const folder of [`data/${bucket}`, 'users', 'versions']) mkdirSync(join(root, folder), { recursive: true });
  const credentials = `[default]\naws_access_key_id = ${access}\naws_secret_access_key = ${secret}\n`;
  const credentialsFile = secretFile(root, 'credentials', credentials);

  const posix = hasUsers
    ? ['--iam-dir', join(root, 'users'), 'posix', '--versioning-dir', join(root, 'versions')]
    : ['posix'];
  const args =
    server === 'versitygw'
      ? ['--access', access, '--secret', secret, '--port', address, '--quiet', '--keep-alive', ...posix, data]
      : ['serve', 's3', '--config', '', '--auth-key', `${access},${secret}`, '--addr', address, data];
  const stop = await startServer(root, port, program, args);
  const endpoint = `http://${address}`;
  return {
    endpoint,
    root,
    stop,
    bucket,
    credentialsFile,
    keys: { accessKeyId: access, secretAccessKey: secret },
    folder: join(data, bucket),
    repository: (prefix = 'pgtide', through = endpoint) => ({
      place: `s3://${bucket}/${prefix}`,
      s3: { endpoint: through, credentialsFile },
    }),
    flags: (prefix = 'pgtide', through = endpoint) => [
      ...['--repository', `s3://${bucket}/${prefix}`, '--s3-endpoint', through],
      ...['--s3-credentials', credentialsFile],
    ],
  };
}
