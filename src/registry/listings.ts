import type { Digest } from '../oci/digest.js';
import { RegistryError } from '../oci/errors.js';
import { OCI_INDEX } from '../oci/manifest.js';
import type { Repository } from '../oci/reference.js';
import type { Origin } from '../store/catalog.js';
import type { ImageStore } from '../store/image-store.js';
import { jsonReply, type Reply } from './reply.js';
import { locationOf, type RegistryRequest } from './request.js';

/** Cuts the page that `n` and `last` ask for, and links to the next. */
function page(
  request: RegistryRequest,
  names: Iterable<string>,
): { names: string[]; headers: Record<string, string> } {
  const { query, pathname } = request;
  const size = query.get('n');
  if (size !== null && !/^\d+$/.test(size))
    throw new RegistryError(400, 'UNSUPPORTED', 'n must be a whole number');
  const rest = [...new Set(names)].sort().filter((name) => name > (query.get('last') ?? ''));
  const shown = size === null ? rest : rest.slice(0, Number(size));
  const last = shown.length < rest.length ? shown.at(-1) : undefined;
  const next = last && locationOf(request, `${pathname}?n=${size}&last=${encodeURIComponent(last)}`);
  return { names: shown, headers: next ? { link: `<${next}>; rel="next"` } : {} };
}

/** Content discovery from the store's own records. */
export class Listings {
  constructor(private readonly store: ImageStore) {}

  async knows({ name }: Repository, origins: Origin[]): Promise<boolean> {
    for (const origin of origins) {
      const first = await this.store.catalog.manifests[origin].list(name)[Symbol.asyncIterator]().next();
      if (!first.done) return true;
    }
    return false;
  }

  async tags(request: RegistryRequest, repository: Repository, origins: Origin[]): Promise<Reply> {
    const rows = await Promise.all(
      origins.map((origin) => this.store.catalog.tags[origin].all(repository.name)),
    );
    if (rows.flat().length === 0 && !(await this.knows(repository, origins))) {
      throw new RegistryError(
        404,
        'NAME_UNKNOWN',
        `repository name not known to registry: ${repository.name}`,
      );
    }
    const { names, headers } = page(
      request,
      rows.flat().map(({ tag }) => tag),
    );
    return jsonReply({ name: repository.path, tags: names }, headers);
  }

  async referrers(
    request: RegistryRequest,
    repository: Repository,
    subject: Digest,
    origins: Origin[],
  ): Promise<Reply> {
    const wanted = request.query.get('artifactType')?.replaceAll(' ', '+');
    const found = new Map<Digest, object>();
    for (const origin of origins) {
      for await (const row of this.store.catalog.manifests[origin].list(repository.name)) {
        const manifest = await this.store.storedManifest(row.digest, row.mediaType);
        if (manifest?.subject !== subject || (wanted && manifest.artifactType !== wanted)) continue;
        const { mediaType, digest, bytes, artifactType, annotations } = manifest;
        found.set(digest, { mediaType, digest, size: bytes.length, artifactType, annotations });
      }
    }
    const headers = { 'content-type': OCI_INDEX, ...(wanted && { 'oci-filters-applied': 'artifactType' }) };
    return jsonReply({ schemaVersion: 2, mediaType: OCI_INDEX, manifests: [...found.values()] }, headers);
  }

  async repositories(request: RegistryRequest, registry: string): Promise<Reply> {
    const { manifests } = this.store.catalog;
    const rows = [...(await manifests.pushed.all()), ...(await manifests.local.all())];
    const visible = rows
      .map(({ repository }) => repository)
      .filter((name) => name.startsWith(`${registry}/`) && request.client.mayUse?.(name) !== false);
    const { names, headers } = page(
      request,
      visible.map((name) => name.slice(registry.length + 1)),
    );
    return jsonReply({ repositories: names }, headers);
  }
}
