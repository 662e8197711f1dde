import type { StoreSettings } from '../../../config/types';

// Where each service is, as far as the settings and the environment say. It needs none of their libraries.

export function regionInEnvironment(): string | undefined {
  return process.env.AWS_REGION || process.env.AWS_DEFAULT_REGION || undefined;
}

export function s3Url({ endpoint }: StoreSettings['s3'] = {}, region = 'us-east-1'): URL {
  const named = endpoint ?? (process.env.AWS_ENDPOINT_URL_S3 || process.env.AWS_ENDPOINT_URL);
  return new URL(named && URL.canParse(named) ? named : `https://s3.${region}.amazonaws.com`);
}

export function azureUrl({ endpoint, account = 'account' }: StoreSettings['azure'] = {}): URL {
  return new URL(endpoint ?? `https://${account}.blob.core.windows.net`);
}

/** Undefined for Google itself. */
export function gcsEndpoint({ endpoint }: StoreSettings['gcs'] = {}): string | undefined {
  const named = endpoint ?? process.env.STORAGE_EMULATOR_HOST;
  return named ? (named.includes('://') ? named : `http://${named}`) : undefined;
}

export function gcsUrl(settings: StoreSettings['gcs']): URL {
  return new URL(gcsEndpoint(settings) ?? 'https://storage.googleapis.com');
}
