// The flags that say how to reach a store.
import type { StoreKind } from '../config/stores';

interface StoreFlag {
  usage: string;
  help: string;
  store: StoreKind;
  /** Its key among that store's settings. */
  key: string;
}

const CA_HELP = "the certificate of the store's own authority";

/** By the name that the parser gives each. */
export const STORE_FLAGS = {
  s3Endpoint: { store: 's3', key: 'endpoint', usage: '--s3-endpoint <url>', help: 'an S3-compatible store' },
  s3Region: { store: 's3', key: 'region', usage: '--s3-region <name>', help: "the bucket's region" },
  s3Credentials: {
    store: 's3',
    key: 'credentialsFile',
    usage: '--s3-credentials <file>',
    help: "a credentials file in AWS's format",
  },
  s3CaFile: { store: 's3', key: 'caFile', usage: '--s3-ca-file <file>', help: CA_HELP },
  azureAccount: { store: 'azure', key: 'account', usage: '--azure-account <name>', help: 'the storage account' },
  azureEndpoint: {
    store: 'azure',
    key: 'endpoint',
    usage: '--azure-endpoint <url>',
    help: "the account's URL, outside Azure's public cloud",
  },
  azureCredentials: {
    store: 'azure',
    key: 'credentialsFile',
    usage: '--azure-credentials <file>',
    help: 'a connection string, key, SAS or service principal',
  },
  azureCaFile: { store: 'azure', key: 'caFile', usage: '--azure-ca-file <file>', help: CA_HELP },
  gcsEndpoint: {
    store: 'gcs',
    key: 'endpoint',
    usage: '--gcs-endpoint <url>',
    help: 'a private endpoint, or an emulator',
  },
  gcsCredentials: {
    store: 'gcs',
    key: 'credentialsFile',
    usage: '--gcs-credentials <file>',
    help: "a service account's key, as JSON",
  },
  gcsCaFile: { store: 'gcs', key: 'caFile', usage: '--gcs-ca-file <file>', help: CA_HELP },
  sftpKey: { store: 'sftp', key: 'keyFile', usage: '--sftp-key <file>', help: 'the private key to log in with' },
  sftpPasswordFile: {
    store: 'sftp',
    key: 'password',
    usage: '--sftp-password-file <file>',
    help: "the user's password, or the key's passphrase",
  },
  sftpHostKey: {
    store: 'sftp',
    key: 'hostKey',
    usage: '--sftp-host-key <sha256>',
    help: "the fingerprint of the server's key",
  },
} as const satisfies Record<string, StoreFlag>;

export type StoreFlagName = keyof typeof STORE_FLAGS;
export type StoreValues = Partial<Record<StoreKind, Record<string, unknown>>>;

/** The flags as the stores' keys in the configuration. */
export function storeValues(flags: Partial<Record<StoreFlagName, string>>): StoreValues {
  const values: StoreValues = {};
  for (const [name, { store, key }] of Object.entries(STORE_FLAGS)) {
    const value = flags[name as StoreFlagName];
    if (value !== undefined) values[store] = { ...values[store], [key]: key === 'password' ? { file: value } : value };
  }
  return values;
}

/** The reverse, as far as there are flags. It holds no secret. */
export function storeFlagsOf(settings: StoreValues): string[] {
  return Object.values(STORE_FLAGS).flatMap(({ store, key, usage }) => {
    const value = settings[store]?.[key];
    const text = key === 'password' ? ((value as { file?: string } | undefined)?.file ?? 'FILE') : (value as string);
    return value === undefined ? [] : [usage.split(' ')[0]!, text];
  });
}
