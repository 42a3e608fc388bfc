import { errorReply, writeReply } from '../../../base/http/reply.js';
import { asRegistryError } from '../../../base/oci/errors.js';
import type { RelayHandler } from '../../../docker/relay/stdio-channel.js';
import { parseRequest } from '../request.js';
import type { DeliveryEndpoint } from './delivery-endpoint.js';

/** Hands the requests that come through a relay to the delivery endpoint. */
export function relayHandler(endpoint: DeliveryEndpoint): RelayHandler {
  return (incoming, response, bodyEnded) => {
    const { host, authorization } = incoming.headers;
    const given = {
      client: { address: '127.0.0.1' },
      via: 'port',
      baseUrl: `http://${host}`,
      authorization,
      portLogin: false,
    } as const;
    void endpoint
      .throughRelay({ ...parseRequest(incoming, response, incoming.url ?? ''), ...given })
      .catch((error: unknown) => errorReply(asRegistryError(error)))
      .then(async (result) => {
        await bodyEnded();
        await writeReply(response, {
          ...result,
          headers: { 'docker-distribution-api-version': 'registry/2.0', ...result.headers },
        });
      })
      .catch(() => response.destroy());
  };
}
