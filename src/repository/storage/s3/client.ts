import { readFile } from 'node:fs/promises';
import { devNull } from 'node:os';
import { S3Client, type S3ClientConfig } from '@aws-sdk/client-s3';
import { fromIni } from '@aws-sdk/credential-provider-ini';
import type { RepositoryConfig } from '../../../config/types';
import { messageOf, PgtideError } from '../../../errors';

export type S3Settings = NonNullable<RepositoryConfig['s3']>;

/** A file that is named is the only source: a fault in it must not fall through to the host's own credentials. */
async function credentialsIn(filepath: string, profile = 'default'): Promise<S3ClientConfig['credentials']> {
  const provider = fromIni({ filepath, configFilepath: devNull, profile, ignoreCache: true });
  try {
    // The SDK takes a file that it cannot read for an empty one.
    await readFile(filepath);
    await provider();
  } catch (error) {
    throw new PgtideError(
      'config',
      `Could not take S3 credentials from ${filepath}: ${messageOf(error)}`,
      `The user who runs PostgreSQL must be able to read it, and it needs a [${profile}] section with aws_access_key_id and aws_secret_access_key.`,
    );
  }
  return provider;
}

export async function createClient(settings: S3Settings, region: string, idleMs: number): Promise<S3Client> {
  const { endpoint, pathStyle, credentialsFile, profile } = settings;
  // The SDK is pinned, and its notice about Node versions would land in PostgreSQL's log.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
  const agent = { keepAlive: true, maxSockets: Infinity };
  return new S3Client({
    region,
    endpoint,
    forcePathStyle: pathStyle ?? endpoint !== undefined,
    ...(credentialsFile ? { credentials: await credentialsIn(credentialsFile, profile) } : { profile }),
    // Retries are the caller's, since the SDK's do not cover reading a body.
    maxAttempts: 1,
    // Compatible stores refuse the newer checksums, or send the whole object's with a range.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
    expectContinueHeader: false,
    requestHandler: { connectionTimeout: idleMs / 3, socketTimeout: idleMs, httpAgent: agent, httpsAgent: agent },
  });
}
