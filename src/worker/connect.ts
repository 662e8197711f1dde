import { Client, Connection } from '@temporalio/client';
import { messageOf, PgtideError } from '../errors';
import type { Endpoint } from './endpoint';

export function unreachable({ options }: Endpoint, error: unknown): PgtideError {
  return new PgtideError(
    'unavailable',
    `Could not reach Temporal at ${options.address}: ${messageOf(error)}`,
    'Check "temporal" in the configuration, and the TEMPORAL_* variables for TLS and the API key. ' +
      'To recover without that server, pass --embedded.',
  );
}

export async function connectClient(endpoint: Endpoint): Promise<Client> {
  try {
    const connection = await Connection.connect({ ...endpoint.options, connectTimeout: '10s' });
    return new Client({ connection, namespace: endpoint.namespace });
  } catch (error) {
    throw unreachable(endpoint, error);
  }
}
