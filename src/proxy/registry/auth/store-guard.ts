import { isSameServer } from '../../../base/net/lookup.js';
import { denied } from '../../../base/oci/errors.js';
import { repositoryOf } from '../../../base/oci/reference.js';
import type { Registry } from '../../../base/settings/registries.js';
import type { Settings } from '../../../base/settings/settings.js';
import type { Timeouts } from '../../../base/timeouts.js';
import { storePrefixOf } from '../../../content/store/registry/registry-store.js';
import { ApiRoot } from '../../../content/upstream/api-root.js';
import type { RegistryRequest } from '../request.js';
import type { Route } from '../route.js';

/**
 * Keeps clients out of the store's own repositories, if `store.registry` is a server that they also pull from
 * through the proxy.
 */
export class StoreGuard {
  constructor(
    private readonly settings: Pick<Settings, 'store'>,
    private readonly timeouts: Timeouts,
  ) {}

  async check({ pathname, query }: RegistryRequest, registry: Registry, route: Route): Promise<void> {
    const { registry: store } = this.settings.store;
    if (!store || (route.path === undefined && route.kind !== 'other')) return;
    const prefix = `${storePrefixOf(store).toLowerCase()}/`;
    for (const url of registry.upstreams) {
      const { project } = new ApiRoot(url);
      const isStores =
        route.path === undefined
          ? pathname
              .replace(/%2f/gi, '/')
              .toLowerCase()
              .includes(`/${prefix.replace(project, '')}`)
          : [route.path, ...query.getAll('from')].some((path) =>
              `${project}${repositoryOf(registry.name, path).path}`.toLowerCase().startsWith(prefix),
            );
      // Without `from`, a registry may mount the blob from any repository.
      if (
        (isStores || (query.has('mount') && !query.has('from'))) &&
        (await isSameServer(url, store, this.timeouts))
      )
        throw denied("that is the proxy's own store, which is no destination for clients");
    }
  }
}
