import { resolve } from 'node:path';
import type { Context } from '../cluster/context';
import { storeOf } from '../config/stores';
import type { RepositoryConfig } from '../config/types';
import { readLogin } from '../repository/storage/azure/credentials';
import { azureUrl, gcsEndpoint, gcsUrl, regionInEnvironment, s3Url } from '../repository/storage/network/endpoints';
import { type HttpStore, routeTo } from '../repository/storage/network/route';

type Found = Record<string, string | undefined>;

/** Where the store is, and what the environment says of it that is no secret. */
function locate(kind: HttpStore, { s3, azure, gcs }: RepositoryConfig): { url: URL; found: Found } {
  if (kind === 's3') {
    const region = s3?.region ?? regionInEnvironment();
    return { url: s3Url(s3, region), found: { region } };
  }
  if (kind === 'gcs') {
    const file = process.env.GOOGLE_APPLICATION_CREDENTIALS;
    return { url: gcsUrl(gcs), found: { endpoint: gcsEndpoint(gcs), credentialsFile: file && resolve(file) } };
  }
  const { account, endpoint } = readLogin(azure?.credentialsFile);
  const found = azure?.credentialsFile === undefined ? { account, endpoint } : {};
  return { url: azureUrl({ account: azure?.account ?? account, endpoint: azure?.endpoint ?? endpoint }), found };
}

function fromEnvironment(repository: RepositoryConfig | undefined): Found {
  const kind = repository && storeOf(repository.place);
  if (!repository || !kind || kind === 'sftp') return {};
  const settings = repository[kind] ?? {};
  const { url, found } = locate(kind, repository);
  const { proxy, caFile } = routeTo(kind, url, settings);
  const all = { ...found, caFile: caFile && resolve(caFile), proxy: proxy?.href.replace(/\/$/, '') };
  return Object.fromEntries(Object.entries(all).filter(([key, value]) => value && !(settings as Found)[key]));
}

/** Each store's keys that only this shell's variables supply. PostgreSQL has no such variables, so `init` writes them down. */
export function findShellSettings({ cluster }: Context): { first: Found; mirror: Found } {
  return { first: fromEnvironment(cluster.repository), mirror: fromEnvironment(cluster.mirror?.repository) };
}
