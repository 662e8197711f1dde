import { STORE_KINDS, storeOf, STORES, storeSettingsIn } from '../stores';
import * as kinds from '../values';
import { mapping, orOff, type ValuesOf } from './collections';
import { optional, required } from './keys';
import { type Issue, issue } from './problems';
import { flag, httpUrl, path, place, scalar, secret, text } from './scalars';

const CLASS_OF_BACKUPS = "The storage class of the backups' data.";

const routeKeys = {
  caFile: optional(path, "A certificate authority to trust beside Node's own."),
  proxy: optional(orOff(secret, 'off'), "The proxy's URL, or off. Without it, the environment decides."),
};

/** Compatible stores have classes of their own. */
const s3Class = kinds.matching(/^[A-Z][A-Z\d_-]*$/, 'a storage class in capitals, such as STANDARD_IA');

const s3 = mapping({
  endpoint: optional(httpUrl, 'The URL of a store other than AWS.'),
  region: optional(text, 'The region of the bucket.'),
  pathStyle: optional(flag, 'Name the bucket in the path of each request, not in the host name.'),
  credentialsFile: optional(path, 'The file that holds the access keys.'),
  profile: optional(text, 'The profile to take from the credentials file.'),
  ...routeKeys,
  storageClass: optional(scalar(s3Class), CLASS_OF_BACKUPS),
});

const azure = mapping({
  account: optional(
    scalar(kinds.matching(/^[a-z\d]{3,24}$/, '3 to 24 small letters and digits')),
    'The storage account.',
  ),
  endpoint: optional(httpUrl, "The URL of the account's blob service, if it is not in Azure's public cloud."),
  credentialsFile: optional(path, 'The file with a connection string, an account key, a SAS or a service principal.'),
  clientId: optional(text, "Which of the machine's managed identities to use."),
  ...routeKeys,
  storageClass: optional(scalar(kinds.oneOf('Hot', 'Cool', 'Cold', 'Archive')), CLASS_OF_BACKUPS),
});

const gcs = mapping({
  endpoint: optional(httpUrl, 'The URL of a private endpoint or an emulator.'),
  credentialsFile: optional(path, "The JSON file with a service account's key, or a federated identity."),
  ...routeKeys,
  storageClass: optional(scalar(kinds.oneOf('STANDARD', 'NEARLINE', 'COLDLINE', 'ARCHIVE')), CLASS_OF_BACKUPS),
});

const fingerprint = kinds.matching(
  /^SHA256:[A-Za-z\d+/]{43}$/,
  'a fingerprint as ssh-keygen -l prints it, beginning with SHA256:',
);

const sftp = mapping({
  keyFile: optional(path, 'The private key to log in with. By default the usual ones in ~/.ssh.'),
  password: optional(secret, "The user's password or, with keyFile, the key's passphrase."),
  hostKey: optional(scalar(fingerprint), "The fingerprint of the server's host key."),
  knownHostsFile: optional(path, "Without hostKey: the file that lists the server's key. By default OpenSSH's own."),
});

export const repositoryKeys = {
  repository: required(place, 'A folder outside the data directory, or a URL of s3://, azure://, gs:// or sftp://.'),
  s3: optional(s3, 'How to reach an S3 bucket.'),
  azure: optional(azure, 'How to reach an Azure container.'),
  gcs: optional(gcs, 'How to reach a bucket of Google Cloud Storage.'),
  sftp: optional(sftp, 'How to reach an SFTP server.'),
};
export type RepositoryValues = ValuesOf<typeof repositoryKeys>;

export function checkStore(values: RepositoryValues, issues: Issue[]): void {
  if (!values.repository) return;
  const own = storeOf(values.repository);
  for (const kind of STORE_KINDS.filter((other) => other !== own && other in storeSettingsIn(values))) {
    const is = own ? `${STORES[own].scheme}://` : 'a folder';
    issues.push(issue(`is set, but the repository is ${is}, not ${STORES[kind].form}.`, [kind]));
  }
}
