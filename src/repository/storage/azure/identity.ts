import { createDefaultHttpClient, type HttpClient } from '@azure/core-rest-pipeline';
import {
  ClientCertificateCredential,
  ClientSecretCredential,
  ManagedIdentityCredential,
  type TokenCredential,
  type TokenCredentialOptions,
  WorkloadIdentityCredential,
} from '@azure/identity';
import { NoToken } from '../network/http';
import { identityAgent, type RouteSettings } from '../network/route';
import type { AzureLogin } from './credentials';

/** The one identity that the login names. Without any, that of the machine. */
function choose(login: AzureLogin, options: TokenCredentialOptions): TokenCredential {
  const { tenantId, clientId, clientSecret, certificateFile, tokenFile, authority } = login;
  const own = { ...options, authorityHost: authority, disableInstanceDiscovery: true };
  if (tenantId && clientId) {
    if (clientSecret) return new ClientSecretCredential(tenantId, clientId, clientSecret, own);
    if (certificateFile) return new ClientCertificateCredential(tenantId, clientId, certificateFile, own);
    if (tokenFile) return new WorkloadIdentityCredential({ ...own, tenantId, clientId, tokenFilePath: tokenFile });
  }
  return new ManagedIdentityCredential({ ...options, clientId });
}

/** The library's errors do not tell an outage from a refusal. It keeps its first client for good, so this is shared too. */
let lastStatus: number | undefined;

export function identityOf(login: AzureLogin, settings: RouteSettings, idleMs: number): TokenCredential {
  const client = createDefaultHttpClient();
  const sendRequest: HttpClient['sendRequest'] = async (request) => {
    const agent = identityAgent('azure', new URL(request.url), settings, idleMs);
    lastStatus = 0;
    const answer = await client.sendRequest({ ...request, agent });
    lastStatus = answer.status;
    return answer;
  };
  // Retries are the caller's.
  const credential = choose(login, { retryOptions: { maxRetries: 0 }, httpClient: { sendRequest } });
  return {
    getToken: (...given) =>
      credential.getToken(...given).catch((error: unknown) => Promise.reject(new NoToken(error, lastStatus))),
  };
}
