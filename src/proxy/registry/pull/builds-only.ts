import { randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { errorReply, type Reply } from '../../../base/http/reply.js';
import { isDigest } from '../../../base/oci/digest.js';
import { asRegistryError, manifestUnknown, type RegistryError } from '../../../base/oci/errors.js';
import { OCI_MANIFEST } from '../../../base/oci/manifest.js';
import type { RepositoryView } from '../../../content/repository-view.js';
import { UpstreamRefusal } from '../../../content/upstream/http/errors.js';
import type { DigestResolver } from '../../../resolve/digest-resolver.js';
import type { TagResolver } from '../../../resolve/tag-resolver.js';
import { referenceOf, type RepositoryRoute } from '../route.js';

/**
 * Answers a node that asks us only for local builds, and then goes on to mirrors of its own. containerd goes on
 * after any error, so a build that can't be delivered would be replaced by an old image. To prevent that, the tag is
 * answered with a made-up digest. The pull then fails on that digest, with our error message first.
 */
export class BuildsOnly {
  private readonly failures = new LRUCache<string, RegistryError>({ max: 1000, ttl: 10 * 60_000 });

  constructor(
    private readonly tags: TagResolver,
    private readonly digests: DigestResolver,
  ) {}

  async read(view: RepositoryView, route: RepositoryRoute, usual: () => Promise<Reply>): Promise<Reply> {
    const reference = referenceOf(route) ?? '';
    const failure = this.failures.get(reference);
    if (failure) throw failure;
    if (!(await this.isOurs(view, route, reference))) return errorReply(manifestUnknown(reference));
    return usual().catch((thrown: unknown) => {
      const error = asRegistryError(thrown);
      if (isDigest(reference) || error instanceof UpstreamRefusal) throw error;
      const digest = `sha256:${randomBytes(32).toString('hex')}`;
      this.failures.set(digest, error);
      return {
        status: 200,
        headers: { 'content-type': OCI_MANIFEST, 'content-length': 2, 'docker-content-digest': digest },
        body: '{}',
      };
    });
  }

  /** Whether a supplier's image decides the answer, or might if the supplier could be asked. */
  private async concernsBuild(view: RepositoryView, tag: string): Promise<boolean> {
    const lookup = await this.tags.lookUp(view, tag);
    const { supplier } = lookup.facts;
    if (supplier.state !== 'down')
      return supplier.state === 'has' || (supplier.state === 'silent' && supplier.everBuilt);
    const { last } = await lookup.stored();
    return last !== undefined && !last.removed;
  }

  private async isOurs(view: RepositoryView, { kind }: RepositoryRoute, reference: string): Promise<boolean> {
    if (!isDigest(reference)) return kind === 'manifest' && this.concernsBuild(view, reference);
    if (kind === 'blob')
      return ['local', 'pushed'].includes((await this.digests.linkedBlob(view, reference)) ?? '');
    return (await this.digests.storedManifest(view, reference, ['local', 'pushed'])) !== undefined;
  }
}
