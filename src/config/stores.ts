// The kinds of store that a repository can be in, besides a folder.

/** Each name is also the key of that store's settings, and the name of its driver's bundle. */
export const STORES = {
  s3: { scheme: 's3', form: 's3://bucket/prefix' },
  azure: { scheme: 'azure', form: 'azure://container/prefix' },
  gcs: { scheme: 'gs', form: 'gs://bucket/prefix' },
  sftp: { scheme: 'sftp', form: 'sftp://user@host:port/path' },
} as const;

export type StoreKind = keyof typeof STORES;
type AnySettings = Partial<Record<StoreKind, object>>;
type Named<Key extends string> = Partial<Record<'s3' | 'azure' | 'gcs', Partial<Record<Key, string>>>>;

export const STORE_KINDS = Object.keys(STORES) as StoreKind[];

/** Null for a folder. */
export function storeOf(place: string): StoreKind | null {
  return STORE_KINDS.find((kind) => place.startsWith(`${STORES[kind].scheme}://`)) ?? null;
}

/** Those stores' settings in which something is set. */
export function storeSettingsIn<Values extends AnySettings>(values: Values): Pick<Values, StoreKind> {
  const isSet = (kind: StoreKind): boolean => Object.values(values[kind] ?? {}).some((value) => value !== undefined);
  return Object.fromEntries(STORE_KINDS.filter(isSet).map((kind) => [kind, values[kind]]));
}

/** What tells two places of the same name apart. */
export function endpointOf({ s3, azure, gcs }: Named<'endpoint' | 'account'>): string | null {
  return s3?.endpoint ?? gcs?.endpoint ?? azure?.endpoint ?? azure?.account ?? null;
}

export function storageClassOf({ s3, azure, gcs }: Named<'storageClass'>): string | undefined {
  return (s3 ?? azure ?? gcs)?.storageClass;
}

/** An object of such a class must be brought back before it can be read. Google's ARCHIVE is not among them. */
export function isColdClass(storageClass: string | undefined): boolean {
  return ['GLACIER', 'DEEP_ARCHIVE', 'Archive'].includes(storageClass ?? '');
}

export interface SftpAddress {
  user: string;
  host: string;
  port: number;
  /** Absolute; or, where the URL's path begins with `/~`, relative to the user's home. */
  path: string;
}

/** Null unless it is such a URL, with a user and without a password. */
export function parseSftp(place: string): SftpAddress | null {
  const [, user, host, port = '22', path = ''] =
    /^sftp:\/\/([^\s:/]+)@([\w.-]+|\[[\da-f:.]+\])(?::(\d{1,5}))?(\/\P{Cc}*)?$/iu.exec(place) ?? [];
  if (!user || !host || Number(port) < 1 || Number(port) > 65535) return null;
  return { user, host: host.replace(/^\[|\]$/g, ''), port: Number(port), path: path.replace(/^\/~(?=\/|$)/, '.') };
}
