import { DELIVERY_REPOSITORY } from '../daemon/expected-pushes.js';
import type { RelayHandler } from '../daemon/relay-channel.js';
import { asRegistryError, RegistryError } from '../oci/errors.js';
import type { ClientAuth } from './client-auth.js';
import { type DaemonPushEndpoint, onlyOwnDaemon } from './daemon-push-endpoint.js';
import { errorReply, jsonReply, type Reply, writeReply } from './reply.js';
import { parseRequest, type RegistryRequest } from './request.js';
import { parseRoute } from './route.js';

/** All that a relay opens: the version check, and the repository that the daemon pushes to. */
export function relayedPushes(endpoint: DaemonPushEndpoint, auth: ClientAuth): RelayHandler {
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
      origin: `http://${host}`,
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
