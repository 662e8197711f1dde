import type { Agent } from 'node:http';
import { createDefaultHttpClient } from '@azure/core-rest-pipeline';
import {
  ClientCertificateCredential,
  ClientSecretCredential,
  ManagedIdentityCredential,
  type TokenCredential,
  type TokenCredentialOptions,
  WorkloadIdentityCredential,
} from '@azure/identity';
import { agentOf, type RouteSettings, routeTo } from '../network/route';
import type { AzureLogin } from './credentials';

/** Retries are the caller's. */
function through(agentFor: (url: URL) => Agent): TokenCredentialOptions {
  const client = createDefaultHttpClient();
  return {
    retryOptions: { maxRetries: 0 },
    httpClient: { sendRequest: (request) => client.sendRequest({ ...request, agent: agentFor(new URL(request.url)) }) },
  };
}

/** The one identity that the login names. Without any, that of the machine. */
export function identityOf(login: AzureLogin, settings: RouteSettings, idleMs: number): TokenCredential {
  const { tenantId, clientId, clientSecret, certificateFile, tokenFile, authority } = login;
  const options = {
    ...through((url) => agentOf(routeTo('azure', url, settings), idleMs)),
    authorityHost: authority,
    disableInstanceDiscovery: true,
  };
  if (tenantId && clientId) {
    if (clientSecret) return new ClientSecretCredential(tenantId, clientId, clientSecret, options);
    if (certificateFile) return new ClientCertificateCredential(tenantId, clientId, certificateFile, options);
    if (tokenFile) return new WorkloadIdentityCredential({ ...options, tenantId, clientId, tokenFilePath: tokenFile });
  }
  // A machine's identity service refuses whoever comes through a proxy.
  const direct = through((url) => agentOf(routeTo('azure', url, { proxy: 'off' }), idleMs / 6));
  return new ManagedIdentityCredential({ ...direct, clientId });
}
