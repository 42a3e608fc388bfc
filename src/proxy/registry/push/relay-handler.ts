import { errorReply, jsonReply, type Reply, writeReply } from '../../../base/http/reply.js';
import { asRegistryError, RegistryError } from '../../../base/oci/errors.js';
import { DELIVERY_REPOSITORY } from '../../../docker/daemon/images/names.js';
import type { RelayHandler } from '../../../docker/relay/stdio-channel.js';
import type { ClientAuth } from '../auth/client-auth.js';
import { parseRequest, type RegistryRequest } from '../request.js';
import { parseRoute } from '../route.js';
import { type DeliveryEndpoint, onlyOwnDaemon } from './delivery-endpoint.js';

/** Answers the requests that come through a relay. It serves only `/v2/` and the delivery repository. */
export function relayHandler(endpoint: DeliveryEndpoint, auth: ClientAuth): RelayHandler {
  const answer = async (request: RegistryRequest): Promise<Reply> => {
    const route = parseRoute(request.pathname);
    if (route.path === DELIVERY_REPOSITORY) return endpoint.handle(request, route, auth.isDaemon(request));
    if (route.kind !== 'ping') throw new RegistryError(404, 'UNSUPPORTED', 'no such path');
    if (!auth.isDaemon(request)) throw onlyOwnDaemon();
    return jsonReply({});
  };
  return (incoming, response, bodyEnded) => {
    const { host, authorization } = incoming.headers;
    const given = {
      client: { address: '127.0.0.1' },
      via: 'port',
      baseUrl: `http://${host}`,
      authorization,
      portLogin: false,
    } as const;
    void answer({ ...parseRequest(incoming, response, incoming.url ?? ''), ...given })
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
