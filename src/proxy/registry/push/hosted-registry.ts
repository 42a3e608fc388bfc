import { jsonReply, type Reply, reply } from '../../../base/http/reply.js';
import { type Digest, isDigest } from '../../../base/oci/digest.js';
import { blobUnknown, manifestUnknown, RegistryError, unsupported } from '../../../base/oci/errors.js';
import type { Manifest } from '../../../base/oci/manifest.js';
import {
  formatImageName,
  isRepositoryPath,
  type Repository,
  repositoryOf,
} from '../../../base/oci/reference.js';
import type { Registry } from '../../../base/settings/registries.js';
import { digestsIn, type ImageStore } from '../../../content/store/image-store.js';
import type { Audit } from '../audit.js';
import { listRepositories } from '../pull/listings.js';
import type { RegistryRequest } from '../request.js';
import { type RepositoryRoute, requireTag, type Route } from '../route.js';
import type { BlobUploads, UploadTarget } from './blob-uploads.js';
import { manifestCreatedReply, notPushed, receiveManifest } from './manifest-upload.js';

/** Pushes and deletes by hand, in a registry with `upstream: none`. They never touch a local build's records. */
export class HostedRegistry {
  constructor(
    private readonly store: ImageStore,
    private readonly uploads: BlobUploads,
    private readonly audit: Audit,
  ) {}

  /** For a path that names no repository. */
  async outside(request: RegistryRequest, { name }: Registry, { kind }: Route): Promise<Reply> {
    if (kind === 'ping') return jsonReply({});
    if (kind === 'catalog') return listRepositories(request, this.store, name);
    throw new RegistryError(404, 'UNSUPPORTED', 'no such path');
  }

  async write(request: RegistryRequest, repository: Repository, route: RepositoryRoute): Promise<Reply> {
    const { method } = request;
    if (route.kind === 'upload')
      return this.uploads.handle(request, this.targetFor(request, repository), route.id);
    if (route.kind === 'manifest' && method === 'PUT')
      return this.putManifest(request, repository, route.reference);
    if (method !== 'DELETE' || (route.kind !== 'manifest' && route.kind !== 'blob')) {
      throw unsupported(
        { manifest: 'GET, HEAD, PUT, DELETE', blob: 'GET, HEAD, DELETE' }[route.kind as string] ?? 'GET',
      );
    }
    const reference = route.kind === 'blob' ? route.digest : route.reference;
    const name = formatImageName({ repository, reference });
    await this.store.pushes.shared(async () => {
      if (route.kind === 'manifest' && !(await this.deleteManifest(repository, reference)))
        throw manifestUnknown(name);
      if (
        route.kind === 'blob' &&
        !(await this.store.catalog.blobs.pushed.delete(repository.name, reference))
      )
        throw blobUnknown(reference);
    });
    this.audit.write(request.client, 'delete', name, isDigest(reference) ? reference : undefined);
    return reply(202);
  }

  private targetFor({ client }: RegistryRequest, repository: Repository): UploadTarget {
    return {
      path: repository.path,
      owner: repository.name,
      limited: true,
      mount: async (digest, from) => {
        const source = from && isRepositoryPath(from) ? repositoryOf(repository.registry, from) : undefined;
        if (
          !source ||
          client.mayUse?.(source.name) === false ||
          !(await this.isLinked('blobs', source, digest))
        )
          return false;
        return this.keepBlob(repository, digest, () => this.store.has(digest));
      },
      keep: async (staged, digest) => {
        await staged.verify(digest);
        await this.keepBlob(repository, digest, () => this.store.add(staged, digest).then(() => true));
      },
    };
  }

  private keepBlob(
    repository: Repository,
    digest: Digest,
    isStored: () => Promise<boolean>,
  ): Promise<boolean> {
    return this.store.pushes.shared(async () => {
      this.store.evictor?.holdForPush(digest);
      if (!(await isStored())) return false;
      await this.linkBlob(repository, digest);
      return true;
    });
  }

  private async isLinked(
    kind: 'blobs' | 'manifests',
    repository: Repository,
    digest: Digest,
  ): Promise<boolean> {
    const { store } = this;
    for (const partition of ['pushed', 'local'] as const) {
      const finding =
        kind === 'blobs'
          ? store.linksBlob(repository, digest, partition)
          : store.catalog.manifests[partition].get(repository.name, digest);
      if (await finding) return true;
    }
    return false;
  }

  private linkBlob({ name }: Repository, digest: Digest): Promise<void> {
    return this.store.catalog.blobs.pushed.put({ repository: name, digest });
  }

  private async putManifest(
    request: RegistryRequest,
    repository: Repository,
    reference: string,
  ): Promise<Reply> {
    const extraTags = request.query.getAll('tag').map(requireTag);
    const tags = isDigest(reference) ? extraTags : [requireTag(reference), ...extraTags];
    const manifest = await receiveManifest(request, reference);
    await this.store.pushes.shared(async () => {
      await this.keepImage(repository, manifest);
      for (const tag of tags) await this.setTag(repository, tag, manifest.digest);
    });
    this.audit.write(request.client, 'push', formatImageName({ repository, reference }), manifest.digest);
    return manifestCreatedReply(request, repository.path, manifest, extraTags);
  }

  /**
   * Pins and links all parts of a pushed image. That includes parts which the client skipped because a local build
   * had brought them.
   */
  private async keepImage(repository: Repository, manifest: Manifest): Promise<void> {
    const { store } = this;
    await this.checkParts(repository, manifest);
    const tree = await store.tree(manifest);
    for (const digest of digestsIn(tree)) store.evictor?.pin(digest);
    // Eviction could have taken a part just before it was pinned, so all are checked again.
    const parts = [...digestsIn(tree).slice(1), ...tree.missing];
    for (const digest of parts) if (!(await store.has(digest))) throw notPushed(digest);
    await store.addBytes(manifest.bytes, manifest.digest);
    for (const digest of tree.blobs)
      if (await this.isLinked('blobs', repository, digest)) await this.linkBlob(repository, digest);
    for (const { digest, mediaType } of tree.manifests.toReversed()) {
      if (digest !== manifest.digest && !(await this.isLinked('manifests', repository, digest))) continue;
      await store.catalog.manifests.pushed.put({ repository: repository.name, digest, mediaType });
    }
  }

  private async setTag({ name: repository }: Repository, tag: string, digest: Digest): Promise<void> {
    const { store } = this;
    const before = await store.catalog.tagRecords.pushed(repository, tag, digest);
    const replaced = before && (await store.storedManifest(before));
    for (const part of replaced ? (await store.tree(replaced, { bounded: false })).manifests : []) {
      const row = await store.catalog.manifests.pushed.get(repository, part.digest);
      // `store.keepReplaced` counts from its last use, which is now.
      store.evictor?.used(part.digest);
      if (row) await store.catalog.manifests.pushed.put({ ...row, replaced: true });
    }
  }

  /**
   * Checks that all parts are linked to this repository. Otherwise a client could get at any stored blob by naming
   * its digest in a manifest.
   */
  private async checkParts(repository: Repository, { blobs, children }: Manifest): Promise<void> {
    for (const [kind, parts] of [
      ['blobs', blobs],
      ['manifests', children],
    ] as const) {
      for (const { digest, size } of parts) {
        // BuildKit's cache indexes list blobs where manifests belong.
        const linked =
          (await this.isLinked(kind, repository, digest)) ||
          (await this.isLinked('blobs', repository, digest));
        const stored = linked ? await this.store.sizeOf(digest) : undefined;
        if (stored === undefined) throw notPushed(digest);
        if (stored !== size)
          throw new RegistryError(400, 'MANIFEST_INVALID', `${digest} has ${stored} bytes, not ${size}`);
      }
    }
  }

  private async deleteManifest({ name }: Repository, reference: string): Promise<boolean> {
    const { tagRecords, manifests } = this.store.catalog;
    const wasTagged = await tagRecords.deleted('pushed', name, reference);
    return isDigest(reference) ? manifests.pushed.delete(name, reference) : wasTagged;
  }
}
