import { type Digest, isDigest } from '../oci/digest.js';
import { blobUnknown, manifestUnknown, RegistryError, unsupported } from '../oci/errors.js';
import type { Manifest } from '../oci/manifest.js';
import { formatImageName, isRepositoryPath, type Repository, repositoryOf } from '../oci/reference.js';
import type { ImageStore } from '../store/image-store.js';
import type { Audit } from './audit.js';
import { manifestCreatedReply, notPushed, receiveManifest } from './manifest-upload.js';
import { manifestReply } from './pull-handler.js';
import { reply, type Reply } from './reply.js';
import type { RegistryRequest } from './request.js';
import { type RepositoryRoute, requireTag } from './route.js';
import type { Uploads, UploadTarget } from './uploads.js';

/** Pushes and deletes by hand, in a registry with `upstream: none`. They never touch a local build's records. */
export class HostedRegistry {
  constructor(
    private readonly store: ImageStore,
    private readonly uploads: Uploads,
    private readonly audit: Audit,
  ) {}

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
    if (route.kind === 'blob') {
      if (!(await this.store.catalog.blobs.pushed.delete(repository.name, reference)))
        throw blobUnknown(reference);
    } else if (!(await this.deleteManifest(repository, reference))) throw manifestUnknown(name);
    this.audit.write(request.client, 'delete', name, isDigest(reference) ? reference : undefined);
    return reply(202);
  }

  /** A pusher that is shown a local build under its tag would skip its own push. */
  async answerPusher(request: RegistryRequest, repository: Repository, reference: string): Promise<Reply> {
    const { catalog } = this.store;
    const digest = isDigest(reference)
      ? reference
      : (await catalog.tags.pushed.get(repository.name, reference))?.digest;
    const row = digest && (await catalog.manifests.pushed.get(repository.name, digest));
    const manifest = row && (await this.store.storedManifest(row.digest, row.mediaType));
    if (!manifest) throw manifestUnknown(formatImageName({ repository, reference }));
    return manifestReply({ manifest, source: 'pushed' });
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
        this.store.evictor?.pin(digest);
        if (!(await this.store.has(digest))) return false;
        await this.linkBlob(repository, digest);
        return true;
      },
      keep: async (staged, digest) => {
        await staged.verify(digest);
        this.store.evictor?.pin(digest);
        await this.store.add(staged, digest);
        await this.linkBlob(repository, digest);
      },
    };
  }

  private async isLinked(
    kind: 'blobs' | 'manifests',
    { name }: Repository,
    digest: Digest,
  ): Promise<boolean> {
    const tables = this.store.catalog[kind];
    return Boolean((await tables.pushed.get(name, digest)) ?? (await tables.local.get(name, digest)));
  }

  private linkBlob({ name }: Repository, digest: Digest): Promise<void> {
    return this.store.catalog.blobs.pushed.put({ repository: name, digest });
  }

  private async putManifest(
    request: RegistryRequest,
    repository: Repository,
    reference: string,
  ): Promise<Reply> {
    const { store } = this;
    const extraTags = request.query.getAll('tag').map(requireTag);
    const tags = isDigest(reference) ? extraTags : [requireTag(reference), ...extraTags];
    const manifest = await receiveManifest(request, reference);
    await this.checkParts(repository, manifest);
    // The client may have skipped parts that a local build brought, which must now outlive that build.
    const { manifests, blobs } = await store.tree(manifest);
    for (const digest of [...manifests.map((part) => part.digest), ...blobs]) store.evictor?.pin(digest);
    await this.checkParts(repository, manifest);
    await store.addBytes(manifest.bytes, manifest.digest);
    for (const digest of blobs)
      if (await this.isLinked('blobs', repository, digest)) await this.linkBlob(repository, digest);
    for (const { digest, mediaType } of manifests.toReversed()) {
      if (digest !== manifest.digest && !(await this.isLinked('manifests', repository, digest))) continue;
      await store.catalog.manifests.pushed.put({ repository: repository.name, digest, mediaType });
    }
    for (const tag of tags) {
      await store.catalog.tags.pushed.put({
        repository: repository.name,
        tag,
        digest: manifest.digest,
        time: Date.now(),
      });
    }
    this.audit.write(request.client, 'push', formatImageName({ repository, reference }), manifest.digest);
    return manifestCreatedReply(request, repository.path, manifest, extraTags);
  }

  /** Only what is linked to this repository counts: naming a digest must not be a way to get it. */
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
        const stored = linked ? await this.store.backend.sizeOf(digest) : undefined;
        if (stored === undefined) throw notPushed(digest);
        if (stored !== size)
          throw new RegistryError(400, 'MANIFEST_INVALID', `${digest} has ${stored} bytes, not ${size}`);
      }
    }
  }

  private async deleteManifest({ name }: Repository, reference: string): Promise<boolean> {
    const { tags, manifests } = this.store.catalog;
    if (!isDigest(reference)) return tags.pushed.delete(name, reference);
    for (const row of await tags.pushed.all(name))
      if (row.digest === reference) await tags.pushed.deleteRow(row);
    return manifests.pushed.delete(name, reference);
  }
}
