import { isRead } from '../../../base/http/methods.js';
import { DOCKER_HUB, repositoryOf } from '../../../base/oci/reference.js';
import type { Registry } from '../../../base/settings/registries.js';
import type { Settings } from '../../../base/settings/settings.js';
import type { RepositoryViews } from '../../../content/repository-view.js';
import type { TagLists } from '../../../resolve/tag-lists.js';
import type { RegistryRequest } from '../request.js';
import type { RepositoryRoute, Route } from '../route.js';
import { hasContent } from './listings.js';

/**
 * Lets the port serve as dockerd's `registry-mirrors`. dockerd does not say which registry it wants, since it uses
 * mirrors only for Docker Hub.
 */
export class HubMirror {
  constructor(
    private readonly settings: Pick<Settings, 'registries'>,
    private readonly views: RepositoryViews,
    private readonly tagLists: TagLists,
  ) {}

  /**
   * If a request at the port is meant for Docker Hub, gives it as a request for docker.io. A repository that the
   * port's own registry has is never redirected.
   */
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
    // If the client used the registry's own name, such as `localhost:5000`, only `library/` is mirrored. Otherwise a
    // mistyped `team/app` could get a stranger's image.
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
    // Only a pusher asks whether a blob exists, and it pushes to this registry.
    if (kind === 'blob' && method === 'HEAD') return true;
    const view = this.views.of(registry, repositoryOf(registry.name, path), 'reader');
    if (await hasContent(view, ['local', 'pushed'])) return true;
    return kind === 'manifest' && (await this.tagLists.beyondUpstream(view, { state: 'absent' })).length > 0;
  }
}
