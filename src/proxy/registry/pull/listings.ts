import { SOURCE_HEADER } from '../../../base/http/headers.js';
import { jsonReply, type Reply } from '../../../base/http/reply.js';
import type { Digest } from '../../../base/oci/digest.js';
import { RegistryError } from '../../../base/oci/errors.js';
import { OCI_INDEX } from '../../../base/oci/manifest.js';
import type { Log } from '../../../base/status/log.js';
import type { RepositoryView } from '../../../content/repository-view.js';
import type { ImageStore } from '../../../content/store/image-store.js';
import type { Partition } from '../../../content/store/rows.js';
import { UpstreamUnavailable } from '../../../content/upstream/http/errors.js';
import { bypassesCache } from '../../../resolve/digest-resolver.js';
import type { TagLists } from '../../../resolve/tag-lists.js';
import { locationOf, type RegistryRequest } from '../request.js';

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

export async function hasContent(
  { store, repository }: RepositoryView,
  partitions: Partition[],
): Promise<boolean> {
  for (const partition of partitions)
    if (!(await store.catalog.manifests[partition].isEmpty(repository.name))) return true;
  return false;
}

/**
 * Tag lists, referrers and the catalog. While upstream is down, cached tags are not listed, as a client would take
 * them for all that there are.
 */
export class Listings {
  constructor(
    private readonly tagLists: TagLists,
    private readonly log: Log,
  ) {}

  /** Gives undefined if we have nothing to add, and upstream's own list should be passed through. */
  async tags(request: RegistryRequest, view: RepositoryView): Promise<Reply | undefined> {
    const { remote, repository, requester } = view;
    if (bypassesCache(view)) return undefined;
    const ours = await this.tagLists.beyondUpstream(view, { state: 'absent' });
    if (remote && ours.length === 0) return undefined;
    let caveat = {};
    const theirs = await remote?.tags().catch((error: unknown) => {
      if (!(error instanceof UpstreamUnavailable)) throw error;
      // `skopeo inspect` of a local build lists tags, and must work offline.
      caveat = {
        [SOURCE_HEADER]: 'offline',
        warning: '299 - "upstream is unavailable, so these are the local tags only"',
      };
      this.log.warn(
        { event: 'partial-list' },
        `listing only the local tags of ${repository.name}: ${error.message}`,
      );
    });
    if (theirs && requester === 'tool') return undefined;
    if (ours.length === 0 && !(await hasContent(view, ['local', 'pushed'])))
      throw new RegistryError(
        404,
        'NAME_UNKNOWN',
        `repository name not known to registry: ${repository.name}`,
      );
    const { names, headers } = page(request, ours.concat(theirs ?? []));
    return jsonReply({ name: repository.path, tags: names }, { ...headers, ...caveat });
  }

  async referrers(
    request: RegistryRequest,
    { store, repository }: RepositoryView,
    subject: Digest,
  ): Promise<Reply> {
    const wanted = request.query.get('artifactType')?.replaceAll(' ', '+');
    const found = new Map<Digest, object>();
    for (const partition of ['local', 'pushed'] as const) {
      for await (const row of store.catalog.manifests[partition].list(repository.name)) {
        const manifest = await store.storedManifest(row.digest, row.mediaType);
        if (manifest?.subject !== subject || (wanted && manifest.artifactType !== wanted)) continue;
        const { mediaType, digest, bytes, artifactType, annotations } = manifest;
        found.set(digest, { mediaType, digest, size: bytes.length, artifactType, annotations });
      }
    }
    const headers = { 'content-type': OCI_INDEX, ...(wanted && { 'oci-filters-applied': 'artifactType' }) };
    return jsonReply({ schemaVersion: 2, mediaType: OCI_INDEX, manifests: [...found.values()] }, headers);
  }
}

export async function listRepositories(
  request: RegistryRequest,
  store: ImageStore,
  registry: string,
): Promise<Reply> {
  const { manifests } = store.catalog;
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
