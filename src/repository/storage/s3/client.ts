import { S3Client } from '@aws-sdk/client-s3';
import type { StoreSettings } from '../../../config/types';
import { regionInEnvironment, s3Url } from '../network/endpoints';
import type { Connection, Failure, Service } from '../network/requests';
import { agentOf, routeTo } from '../network/route';
import { readCredentials } from './credentials';
import { judge, regionOf } from './failures';

export interface S3Connection extends Connection {
  client: S3Client;
  region: string;
}

export class S3Service implements Service<S3Connection> {
  /** The region that the store has named, which overrules every other. */
  private told?: string;

  constructor(private readonly settings: NonNullable<StoreSettings['s3']>) {}

  async connect(idleMs: number): Promise<S3Connection> {
    const { settings } = this;
    const { endpoint, pathStyle, credentialsFile, profile } = settings;
    // The SDK is pinned, and its notice about Node versions would land in PostgreSQL's log.
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
    const file = credentialsFile ? await readCredentials(credentialsFile, profile) : undefined;
    const region = this.told ?? (settings.region || file?.region || regionInEnvironment() || 'us-east-1');
    const route = routeTo('s3', s3Url(settings, region), settings);
    const client = new S3Client({
      region,
      endpoint,
      forcePathStyle: pathStyle ?? endpoint !== undefined,
      ...(file ? { credentials: file.credentials } : { profile }),
      // Retries are the caller's, since the SDK's do not cover reading a body.
      maxAttempts: 1,
      // Compatible stores refuse the newer checksums, or send the whole object's with a range.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      expectContinueHeader: false,
      requestHandler: { [route.url.protocol === 'http:' ? 'httpAgent' : 'httpsAgent']: agentOf(route, idleMs) },
    });
    // Every body has its MD5 among the signed headers, and TLS keeps it whole. A second hash would only cost time.
    if (route.url.protocol === 'https:') {
      client.middlewareStack.add(
        (next) => (given) => {
          const { headers } = given.request as { headers: Record<string, string> };
          if (Object.keys(headers).some((name) => /^content-md5$/i.test(name)))
            headers['x-amz-content-sha256'] = 'UNSIGNED-PAYLOAD';
          return next(given);
        },
        { step: 'build' },
      );
    }
    return { client, region, proxy: route.proxy?.host };
  }

  judge(error: unknown, connection?: S3Connection): Failure {
    const region = regionOf(error);
    if (region === undefined || region === connection?.region) return judge(error, connection);
    this.told = region;
    return { ...judge(error, connection), kind: 'moved' };
  }
}
