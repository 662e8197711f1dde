import { messageOf } from '../../../errors';
import { judgeAnswer, noCredentials } from '../network/http';
import type { Connection, Failure } from '../network/requests';

/** What the SDK adds to an error. */
interface SdkError {
  name?: string;
  Code?: string;
  Region?: string;
  $metadata?: { httpStatusCode?: number; clockSkewCorrected?: boolean };
  $response?: { headers?: Record<string, string | undefined> };
}

const RIGHTS = 'They need s3:GetObject, s3:PutObject and s3:ListBucket; expiry also needs s3:DeleteObject.';

const TRANSIENT = [
  'RequestTimeout',
  'RequestTimeTooSkewed',
  'SlowDown',
  'InternalError',
  'BadDigest',
  'IncompleteBody',
];

export function statusOf(error: unknown): number | undefined {
  return (error as SdkError).$metadata?.httpStatusCode;
}

export function isNamed(error: unknown, ...names: string[]): boolean {
  return names.includes((error as SdkError).name ?? '');
}

/** Where the store says that the bucket is: in a header, in the error's body, or only in its words. */
export function regionOf(error: unknown): string | undefined {
  const { $response, Region } = error as SdkError;
  const said = /region '[^']*' is wrong; expecting '([^']+)'|expected: '\d{8}\/([^/]+)\/s3/i.exec(messageOf(error));
  const region = $response?.headers?.['x-amz-bucket-region'] ?? Region ?? said?.[1] ?? said?.[2];
  return region && /^[\w-]+$/.test(region) ? region : undefined;
}

export function isNotImplemented(error: unknown): boolean {
  return statusOf(error) === 501 || isNamed(error, 'NotImplemented');
}

function kindOf(error: unknown): Failure['kind'] | null {
  const { name = '', $metadata } = error as SdkError;
  if (/QuotaExceeded|StorageFull/.test(name)) return 'full';
  // A 409 is a conflict with another writer.
  if (isNamed(error, ...TRANSIENT) || $metadata?.clockSkewCorrected || statusOf(error) === 409) return 'passing';
  if (/Token|AccessKey|SignatureDoesNotMatch|UserNotFound/.test(name)) return 'credentials';
  // Compatible stores refuse to touch a locked object with a 400.
  return /ObjectLocked/.test(name) || /WORM protected/.test(messageOf(error)) ? 'denied' : null;
}

export function judge(error: unknown, via?: Connection): Failure {
  const answer = { store: 's3', status: statusOf(error) ?? 0, name: (error as SdkError).Code, rights: RIGHTS } as const;
  const failure = judgeAnswer(error, answer, via);
  if (isNamed(error, 'NoSuchBucket'))
    return { ...failure, hint: 'Check the name and the endpoint. pgtide does not create buckets.' };
  if (isNamed(error, 'CredentialsProviderError')) return noCredentials('s3', failure.text);
  const kind = kindOf(error) ?? failure.kind;
  return { ...failure, kind, ...(kind === 'credentials' && { hint: "Check the credentials and this host's clock." }) };
}
