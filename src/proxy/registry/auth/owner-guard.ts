import { isDigest } from '../../../base/oci/digest.js';
import { denied } from '../../../base/oci/errors.js';
import { formatImageName, type ImageName } from '../../../base/oci/reference.js';
import type { RepositoryView } from '../../../content/repository-view.js';
import { markFrom } from '../../../content/store/cleanup/reachability.js';
import type { RegistryRequest } from '../request.js';
import { referenceOf, type RepositoryRoute } from '../route.js';

/** At a gateway, lets only a name's owner push or delete it. */
export class OwnerGuard {
  constructor(private readonly ownerOf: (image: ImageName) => string | undefined) {}

  async check(
    { method, query, client }: RegistryRequest,
    { repository, remote, store }: RepositoryView,
    route: RepositoryRoute,
  ): Promise<void> {
    const reference = referenceOf(route);
    if (reference === undefined) return;
    const isAnothers = (tag: string): boolean =>
      ![undefined, client.user].includes(this.ownerOf({ repository, reference: tag }));
    const touched = [reference, ...query.getAll('tag')].filter(isAnothers);
    // A delete by digest also breaks the tags that lead to it. Upstream's tags are not known, and it has rules of its own.
    if (method === 'DELETE' && isDigest(reference) && !remote)
      for await (const row of store.catalog.tags.pushed.list(repository.name))
        if (isAnothers(row.tag) && (await markFrom(store, [row])).has(reference)) touched.push(row.tag);
    if (touched[0] === undefined) return;
    const name = { repository, reference: touched[0] };
    throw denied(
      `${formatImageName(name)} is ${this.ownerOf(name)}'s name, and nobody else may push or delete it; use a name of your own`,
    );
  }
}
