// What a credentials file, or else the environment, says of the account and the way into it.
import { unquoted } from '../../../config/decode';
import { readUserText } from '../../../config/user-file';
import { PgtideError } from '../../../errors';

export interface AzureLogin {
  account?: string;
  endpoint?: string;
  key?: string;
  sas?: string;
  tenantId?: string;
  clientId?: string;
  clientSecret?: string;
  certificateFile?: string;
  tokenFile?: string;
  authority?: string;
}

type Values = Record<string, string | undefined>;

/** Each by its names in small letters: in a variable, in a connection string, and in the JSON that "az" prints. */
const NAMES: Record<keyof AzureLogin, string[]> = {
  account: ['azure_storage_account', 'accountname'],
  endpoint: ['azure_storage_service_endpoint', 'blobendpoint'],
  key: ['azure_storage_key', 'azure_storage_access_key', 'accountkey'],
  sas: ['azure_storage_sas_token', 'sharedaccesssignature'],
  tenantId: ['azure_tenant_id', 'tenant', 'tenantid'],
  clientId: ['azure_client_id', 'appid', 'clientid'],
  clientSecret: ['azure_client_secret', 'password', 'clientsecret'],
  certificateFile: ['azure_client_certificate_path', 'filewithcertandprivatekey'],
  tokenFile: ['azure_federated_token_file'],
  authority: ['azure_authority_host'],
};

function pairsIn(entries: string[]): Values {
  const pairs = entries.map((entry) => /^\s*(?:export\s+)?(\w+)\s*=(.*)$/.exec(entry)).filter((pair) => pair !== null);
  return Object.fromEntries(pairs.map(([, name = '', value = '']) => [name.toLowerCase(), unquoted(value)]));
}

function loginOf(given: Values): AzureLogin {
  const text = given.azure_storage_connection_string ?? given.connectionstring ?? '';
  const values = { ...given, ...pairsIn(text.split(';')) };
  const { accountname, endpointsuffix, defaultendpointsprotocol = 'https' } = values;
  if (accountname && endpointsuffix)
    values.blobendpoint ??= `${defaultendpointsprotocol}://${accountname}.blob.${endpointsuffix}`;
  const found = Object.entries(NAMES).map(([field, names]) => [field, names.map((name) => values[name]).find(Boolean)]);
  return Object.fromEntries(found) as AzureLogin;
}

function jsonValues(text: string): Values {
  try {
    const entries = Object.entries(JSON.parse(text) as object).filter(([, value]) => typeof value === 'string');
    return Object.fromEntries(entries.map(([name, value]) => [name.toLowerCase(), value as string]));
  } catch {
    return {};
  }
}

function parseLogin(whole: string): AzureLogin {
  const lines = whole.split('\n').filter((line) => !/^\s*(#|$)/.test(line));
  const text = unquoted(lines.join('\n'));
  if (text.startsWith('{')) return loginOf(jsonValues(text));
  if (/^[A-Za-z\d+/]{40,}={0,2}$/.test(text)) return { key: text };
  if (/^https?:\/\/\S+\?/.test(text) && URL.canParse(text)) {
    const { origin, pathname, hostname, search } = new URL(text);
    // An emulator has the account in its path.
    const account = hostname.includes('.blob.') ? '' : `/${pathname.split('/')[1]}`;
    return { endpoint: origin + account, sas: search };
  }
  if (/^\s*(export\s+)?azure_\w+\s*=/im.test(text)) return loginOf(pairsIn(lines));
  if (/(^|;)\s*(AccountKey|SharedAccessSignature)=/i.test(text)) return loginOf(pairsIn(text.split(/[;\n]/)));
  return /(^|[?&])sig=/.test(text) ? { sas: text } : {};
}

/** A file that is named is the only source: a fault in it must not fall through to the host's own identity. */
export function readLogin(file: string | undefined): AzureLogin {
  if (file === undefined) {
    const variables = Object.entries(process.env).filter(([name]) => name.startsWith('AZURE_'));
    return loginOf(Object.fromEntries(variables.map(([name, value]) => [name.toLowerCase(), value])));
  }
  const login = parseLogin(readUserText(file, { what: 'the Azure credentials' }));
  const { key, sas, tenantId, clientId, clientSecret, certificateFile, tokenFile } = login;
  if (key || sas || (tenantId && clientId && (clientSecret || certificateFile || tokenFile))) return login;
  throw new PgtideError(
    'config',
    `Could not take Azure credentials from ${file}.`,
    'It must hold a connection string, an account key, a SAS token, or the JSON that "az ad sp create-for-rbac" prints.',
  );
}

/** When the login's SAS ends, if it is one and says so. */
export function sasExpiry({ key, sas }: AzureLogin): Date | null {
  const at = Date.parse(new URLSearchParams(key ? '' : sas).get('se') ?? '');
  return Number.isNaN(at) ? null : new Date(at);
}
