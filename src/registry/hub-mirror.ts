import type { Registry } from '../config/registries.js';
import type { Settings } from '../config/settings.js';
import { DOCKER_HUB, repositoryOf } from '../oci/reference.js';
import type { Views } from '../resolve/answer.js';
import type { TagLists } from '../resolve/tag-lists.js';
import { hasContent } from './listings.js';
import { isRead, type RegistryRequest } from './request.js';
import type { RepositoryRoute, Route } from './route.js';

/** dockerd asks a mirror without saying for which registry, since it has mirrors for Docker Hub only. */
export class HubMirror {
  constructor(
    private readonly settings: Settings,
    private readonly views: Views,
    private readonly tagLists: TagLists,
  ) {}

  /** The request as one for docker.io, if it is a mirror's. Whatever the port's own registry knows stays its own. */
  async redirect(request: RegistryRequest, route: Route): Promise<RegistryRequest | undefined> {
    const { registries } = this.settings;
    const { via, query, headers, registry } = request;
    const isPull = isRead(request) && (route.kind === 'manifest' || route.kind === 'blob');
    const hub = registries.find(DOCKER_HUB);
    if (
      via !== 'port' ||
      query.has('ns') ||
      !isPull ||
      !hub ||
      registry?.upstreams.length ||
      !route.path.includes('/')
    )
      return undefined;
    const [isDockerd, isOfficial] = [
      headers['user-agent']?.startsWith('docker/'),
      route.path.startsWith('library/'),
    ];
    // Under the registry's own name, `team/app` must never turn into a stranger's image on Docker Hub.
    const isMirrorRequest = registries.find(headers.host ?? '')
      ? isDockerd && isOfficial
      : isDockerd || isOfficial;
    if (!isMirrorRequest || (registry && (await this.isKnown(registry, request, route)))) return undefined;
    return { ...request, registry: hub, query: new URLSearchParams([...query, ['ns', DOCKER_HUB]]) };
  }

  private async isKnown(
    registry: Registry,
    { method }: RegistryRequest,
    { kind, path }: RepositoryRoute,
  ): Promise<boolean> {
    // Only a push asks whether a blob exists.
    if (kind === 'blob' && method === 'HEAD') return true;
    const view = this.views.of(registry, repositoryOf(registry.name, path), 'reader');
    if (await hasContent(view, ['local', 'pushed'])) return true;
    return kind === 'manifest' && (await this.tagLists.beyondUpstream(view, { state: 'absent' })).length > 0;
  }
}
