import { inNetwork } from '../../base/net/addresses.js';
import { repositoryOf } from '../../base/oci/reference.js';
import type { Registry } from '../../base/settings/registries.js';
import type { Settings } from '../../base/settings/settings.js';
import type { RepositoryView, RepositoryViews } from '../../content/repository-view.js';
import type { Caller } from './auth/challenges.js';
import type { DaemonIdentity } from './auth/daemon-identity.js';
import type { RegistryRequest } from './request.js';
import { isNodeRuntime, isRegistryClient, pullsWholeImages, requesterOf } from './requester.js';
import type { RepositoryRoute } from './route.js';

/** Works out who asks, and so how a repository looks to that client. */
export class ClientViews {
  constructor(
    private readonly settings: Pick<Settings, 'access'>,
    private readonly views: RepositoryViews,
    private readonly daemonIdentity: DaemonIdentity,
  ) {}

  async viewOf(
    request: RegistryRequest,
    registry: Registry,
    route: RepositoryRoute,
    { identity, claims }: Caller,
  ): Promise<RepositoryView> {
    const { method, headers, client, query } = request;
    const isFromDaemon = route.kind === 'manifest' && (await this.daemonIdentity.sent(request));
    const requester = requesterOf({ method, headers, route, scopes: claims?.scopes ?? [] }, isFromDaemon);
    const onBehalfOf = {
      method,
      isRegistryClient: isRegistryClient(headers),
      runtime: pullsWholeImages(headers) ? `${client.address} ${client.user}` : undefined,
    };
    return {
      ...this.views.of(registry, repositoryOf(registry.name, route.path), requester, identity, onBehalfOf),
      spelling: query.get('ns') ?? headers.host,
      // Any client that `access.clients` did not have to admit is on this machine, or on one of the daemon's networks.
      isNearbyNode:
        isNodeRuntime(headers) &&
        !this.settings.access.clients.some((network) => inNetwork(client.address, network)),
      isFromDaemon,
    };
  }
}
