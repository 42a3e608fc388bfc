import { algorithmOf, type Digest, digestOf } from '../oci/digest.js';
import { badGateway, blobUnknown } from '../oci/errors.js';
import { type ByteRange, sliceStream } from '../oci/range.js';
import { verified } from '../oci/verified.js';
import type { ImageStore } from '../store/image-store.js';
import type { Content } from '../store/store.js';
import type { BlobStream, UpstreamRepository } from '../upstream/upstream-repository.js';
import type { BlobAnswer } from './answer.js';
import { type CacheRules, originFor, Outage } from './cache-rules.js';
import { Download } from './download.js';

interface PendingDownload {
  /** The repository and identity that upstream let in. */
  owner: string;
  /** Absent until upstream has answered. */
  download?: Download;
  /** Settles when upstream has answered. */
  answered: Promise<unknown>;
  ended?: Promise<void>;
}

/** Upstream's blobs: downloaded once, whichever registry or repository names them. */
export class BlobCache {
  private readonly downloads = new Map<Digest, PendingDownload>();

  constructor(
    private readonly store: ImageStore,
    private readonly rules: CacheRules,
  ) {}

  /** For a blob that is not cached for everyone under this repository. */
  async open(remote: UpstreamRepository, digest: Digest): Promise<BlobAnswer | undefined> {
    const owner = `${remote.repository.name} ${this.rules.keyOf(remote)}`;
    let source: 'cache' | 'offline' | undefined;
    for (;;) {
      const pending = this.downloads.get(digest);
      if (pending && !pending.download) {
        // Somebody else's refusal says nothing about this client.
        await (pending.owner === owner ? pending.answered : Promise.allSettled([pending.answered]));
        continue;
      }
      if (pending?.download && (source || pending.owner === owner)) {
        return {
          content: pending.download.open((range) => direct(remote, digest, range)),
          source: 'upstream',
        };
      }
      if (source) {
        const content = await this.rules.load(this.store.open(digest));
        if (content) return { content, source };
      } else if (pending || (await this.rules.load(this.store.has(digest)))) {
        source = await this.permit(remote, digest);
        if (!source) return undefined;
        continue;
      }
      if (!this.downloads.has(digest)) return this.start(remote, digest, owner);
    }
  }

  /** The size for a HEAD, which starts no download. */
  async head(
    remote: UpstreamRepository,
    digest: Digest,
  ): Promise<{ size?: number; source: BlobAnswer['source'] } | undefined> {
    const size = await this.rules.load(this.store.backend.sizeOf(digest));
    if (size === undefined) {
      const found = await this.rules.ask(remote, remote.blobHead(digest));
      return found && { ...found, source: 'upstream' };
    }
    const source = await this.permit(remote, digest);
    return source && { size, source };
  }

  /** We hold the bytes, but it is for upstream to say whether this client gets them under this name. */
  private async permit(remote: UpstreamRepository, digest: Digest): Promise<'cache' | 'offline' | undefined> {
    const asking = this.rules.ask(remote, remote.blobHead(digest));
    const answer = await this.rules.orOutage(remote, asking);
    if (answer instanceof Outage && (await this.mayServeOffline(remote, digest))) return 'offline';
    if (!(await asking)) return undefined;
    await this.link(remote, digest);
    return 'cache';
  }

  private async mayServeOffline(remote: UpstreamRepository, digest: Digest): Promise<boolean> {
    const { catalog } = this.store;
    const repository = remote.repository.name;
    const origins = await this.rules.offlineOrigins(remote);
    if (origins.includes('private') && (await catalog.blobs.private.get(repository, digest))) return true;
    // A node that had this layer from another image never asked for it here. A manifest can name
    // any digest, though, so that counts only for blobs that came without a client's secret.
    if (!(await catalog.sharedBlobs.get('', digest))) return false;
    for (const origin of origins) {
      for await (const row of catalog.manifests[origin].list(repository)) {
        const manifest = await this.store.manifest(row.digest, row.mediaType);
        if (manifest?.blobs.some((blob) => blob.digest === digest)) return true;
      }
    }
    return false;
  }

  private link(remote: UpstreamRepository, digest: Digest): Promise<void> {
    const { catalog } = this.store;
    const origin = originFor(remote);
    return this.rules.save(() =>
      Promise.all([
        catalog.blobs[origin].put({ repository: remote.repository.name, digest }),
        origin === 'cache' && catalog.sharedBlobs.put({ subject: '', name: digest }),
      ]),
    );
  }

  private start(remote: UpstreamRepository, digest: Digest, owner: string): Promise<BlobAnswer | undefined> {
    const { store, rules } = this;
    const begin = async (): Promise<BlobAnswer | undefined> => {
      const stream = await rules.ask(remote, remote.blob(digest));
      if (!stream) return undefined;
      // A response of no bytes has no last byte to keep back.
      if (stream.size === 0 && digestOf('', algorithmOf(digest)) !== digest)
        throw badGateway(`upstream sent nothing for ${digest}`);
      const staged = await rules.load(store.backend.stage());
      if (!staged) return { content: uncached(stream, digest), source: 'upstream' };
      const download = (pending.download = new Download(digest, stream, staged));
      const keep = (): Promise<void> =>
        rules.save(() => store.add(staged, digest).then(() => this.link(remote, digest)));
      pending.ended = download
        .run(keep, (error) => rules.cannotUseStore(error))
        .then(() => {
          this.downloads.delete(digest);
          return download.release();
        });
      return { content: download.open((range) => direct(remote, digest, range)), source: 'upstream' };
    };
    const answered = begin().finally(() => pending.download ?? this.downloads.delete(digest));
    const pending: PendingDownload = { owner, answered };
    this.downloads.set(digest, pending);
    return answered;
  }

  async close(): Promise<void> {
    const downloads = [...this.downloads.values()];
    for (const { download } of downloads) download?.cancel();
    await Promise.all(downloads.flatMap(({ ended }) => ended ?? []));
  }
}

/** Upstream's bytes with no disk in between. A range is cut from the whole, so that it can be checked. */
function uncached(stream: BlobStream, digest: Digest): Content {
  return {
    size: stream.size,
    read: (range = { start: 0, end: Infinity }) => sliceStream(verified(stream.chunks, digest), range),
    close: () => Promise.resolve(stream.cancel()),
  };
}

async function* direct(remote: UpstreamRepository, digest: Digest, range: ByteRange): AsyncGenerator<Buffer> {
  const stream = await remote.blob(digest);
  if (!stream) throw blobUnknown(digest);
  yield* uncached(stream, digest).read(range);
}
