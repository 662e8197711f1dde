import {
  AnonymousCredential,
  ContainerClient,
  newPipeline,
  type RequestPolicyFactory,
  StorageSharedKeyCredential,
} from '@azure/storage-blob';
import type { StoreSettings } from '../../../config/types';
import { PgtideError } from '../../../errors';
import { azureUrl } from '../network/endpoints';
import { judgeAnswer } from '../network/http';
import type { Connection, Failure, Service } from '../network/requests';
import { agentOf, routeTo } from '../network/route';
import { type AzureLogin, readLogin, sasExpiry } from './credentials';
import { identityOf } from './identity';

export interface AzureConnection extends Connection {
  container: ContainerClient;
}

/** What the SDK adds to an error. */
interface SdkError {
  statusCode?: number;
  details?: { errorCode?: string };
}

const RIGHTS =
  'An identity needs the role Storage Blob Data Contributor. A SAS needs read, list, create and write; expiry also needs delete.';

/** The service's own name for an error, which no proxy gives. */
export function codeOf(error: unknown): string | undefined {
  return (error as SdkError).details?.errorCode;
}

function usage(message: string, hint: string): PgtideError {
  return new PgtideError('config', message, hint);
}

export class AzureService implements Service<AzureConnection> {
  constructor(
    private readonly container: string,
    private readonly settings: NonNullable<StoreSettings['azure']>,
  ) {}

  async connect(idleMs: number): Promise<AzureConnection> {
    const { settings } = this;
    const found = readLogin(settings.credentialsFile);
    const login = { ...found, clientId: settings.clientId ?? found.clientId };
    const expiry = sasExpiry(login);
    if (expiry && expiry.getTime() < Date.now())
      throw new PgtideError(
        'unavailable',
        `The SAS for Azure expired at ${expiry.toISOString()}.`,
        `Put a new one into ${settings.credentialsFile ?? 'its variable'}.`,
      );
    const { url, account } = this.locate(login);
    const route = routeTo('azure', url, settings);
    if (!login.key && !login.sas && url.protocol !== 'https:')
      throw usage(`An identity's token is not sent to ${url.origin} without TLS.`, 'Give --azure-credentials FILE.');
    const credential = login.key
      ? new StorageSharedKeyCredential(account, login.key)
      : login.sas
        ? new AnonymousCredential()
        : identityOf(login, settings, idleMs);
    // Retries are the caller's, since the SDK's do not cover reading a body.
    const pipeline = newPipeline(credential, { retryOptions: { maxTries: 1 } });
    const agent = agentOf(route, idleMs);
    const routing: RequestPolicyFactory = {
      create: (next) => ({ sendRequest: (request) => next.sendRequest(Object.assign(request, { agent })) }),
    };
    pipeline.factories.push(routing);
    url.pathname = `${url.pathname.replace(/\/+$/, '')}/${this.container}`;
    if (!login.key && login.sas) url.search = login.sas;
    return Promise.resolve({ container: new ContainerClient(url.href, pipeline), proxy: route.proxy?.host });
  }

  private locate(login: AzureLogin): { url: URL; account: string } {
    const { settings } = this;
    if (settings.account && login.account && settings.account !== login.account) {
      const message = `The Azure credentials are for the account ${login.account}, but azure.account is ${settings.account}.`;
      throw usage(message, 'Correct one of them.');
    }
    const [account, endpoint] = [settings.account ?? login.account, settings.endpoint ?? login.endpoint];
    if (endpoint === undefined ? !/^[a-z\d]{3,24}$/.test(account ?? '') : !URL.canParse(endpoint))
      throw usage('The Azure storage account is not known.', 'Give --azure-account NAME, or set azure.account.');
    const url = azureUrl({ account, endpoint });
    return { url, account: account ?? (url.pathname.split('/')[1] || url.hostname.split('.')[0]!) };
  }

  judge(error: unknown, via?: AzureConnection): Failure {
    const { statusCode = 0 } = error as SdkError;
    const code = codeOf(error);
    const failure = judgeAnswer(error, { store: 'azure', status: statusCode, name: code, rights: RIGHTS }, via);
    if (code === 'ContainerNotFound')
      return { ...failure, hint: 'Check the name and the account. pgtide does not create containers.' };
    if (code === 'AuthenticationFailed' || code === 'AuthorizationFailure') return { ...failure, kind: 'credentials' };
    if (code === 'SnapshotsPresent') return { ...failure, hint: 'Delete the snapshots of that blob. pgtide does not.' };
    if (code === 'Md5Mismatch') return { ...failure, kind: 'passing' };
    return code?.includes('Immutable') ? { ...failure, kind: 'denied' } : failure;
  }
}
