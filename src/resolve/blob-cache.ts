import { algorithmOf, type Digest, digestOf } from '../oci/digest.js';
import { badGateway, blobUnknown } from '../oci/errors.js';
import { type ByteRange, sliceStream } from '../oci/range.js';
import { verified } from '../oci/verified.js';
import type { Library } from '../store/library.js';
import type { Content } from '../store/store.js';
import type { BlobStream, Pull } from '../upstream/pull.js';
import type { BlobAnswer } from './answer.js';
import { type CacheRules, originFor, Outage } from './cache-rules.js';
import { Download } from './download.js';

interface Arrival {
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
  private readonly arrivals = new Map<Digest, Arrival>();

  constructor(
    private readonly library: Library,
    private readonly rules: CacheRules,
  ) {}

  /** For a blob that is not cached for everyone under this repository. */
  async open(pull: Pull, digest: Digest): Promise<BlobAnswer | undefined> {
    const owner = `${pull.repository.name} ${this.rules.keyOf(pull)}`;
    let source: 'cache' | 'offline' | undefined;
    for (;;) {
      const arrival = this.arrivals.get(digest);
      if (arrival && !arrival.download) {
        // Somebody else's refusal says nothing about this client.
        await (arrival.owner === owner ? arrival.answered : Promise.allSettled([arrival.answered]));
        continue;
      }
      if (arrival?.download && (source || arrival.owner === owner)) {
        return { content: arrival.download.open((range) => direct(pull, digest, range)), source: 'upstream' };
      }
      if (source) {
        const content = await this.rules.load(this.library.open(digest));
        if (content) return { content, source };
      } else if (arrival || (await this.rules.load(this.library.has(digest)))) {
        source = await this.permit(pull, digest);
        if (!source) return undefined;
        continue;
      }
      if (!this.arrivals.has(digest)) return this.start(pull, digest, owner);
    }
  }

  /** The size for a HEAD, which starts no download. */
  async head(
    pull: Pull,
    digest: Digest,
  ): Promise<{ size?: number; source: BlobAnswer['source'] } | undefined> {
    const size = await this.rules.load(this.library.store.sizeOf(digest));
    if (size === undefined) {
      const found = await this.rules.ask(pull, pull.blobHead(digest));
      return found && { ...found, source: 'upstream' };
    }
    const source = await this.permit(pull, digest);
    return source && { size, source };
  }

  /** We hold the bytes, but it is for upstream to say whether this client gets them under this name. */
  private async permit(pull: Pull, digest: Digest): Promise<'cache' | 'offline' | undefined> {
    const asking = this.rules.ask(pull, pull.blobHead(digest));
    const answer = await this.rules.orOutage(pull, asking);
    if (answer instanceof Outage && (await this.mayServeOffline(pull, digest))) return 'offline';
    if (!(await asking)) return undefined;
    await this.link(pull, digest);
    return 'cache';
  }

  private async mayServeOffline(pull: Pull, digest: Digest): Promise<boolean> {
    const { catalog } = this.library;
    const repository = pull.repository.name;
    const origins = await this.rules.offlineOrigins(pull);
    if (origins.includes('private') && (await catalog.blobs.private.get(repository, digest))) return true;
    // A node that had this layer from another image never asked for it here. A manifest can name
    // any digest, though, so that counts only for blobs that came without a client's secret.
    if (!(await catalog.sharedBlobs.get('', digest))) return false;
    for (const origin of origins) {
      for await (const row of catalog.manifests[origin].list(repository)) {
        const manifest = await this.library.manifest(row.digest, row.mediaType);
        if (manifest?.blobs.some((blob) => blob.digest === digest)) return true;
      }
    }
    return false;
  }

  private link(pull: Pull, digest: Digest): Promise<void> {
    const { catalog } = this.library;
    const origin = originFor(pull);
    return this.rules.save(() =>
      Promise.all([
        catalog.blobs[origin].put({ repository: pull.repository.name, digest }),
        origin === 'cache' && catalog.sharedBlobs.put({ subject: '', name: digest }),
      ]),
    );
  }

  private start(pull: Pull, digest: Digest, owner: string): Promise<BlobAnswer | undefined> {
    const { library, rules } = this;
    const begin = async (): Promise<BlobAnswer | undefined> => {
      const stream = await rules.ask(pull, pull.blob(digest));
      if (!stream) return undefined;
      // A response of no bytes has no last byte to keep back.
      if (stream.size === 0 && digestOf('', algorithmOf(digest)) !== digest)
        throw badGateway(`upstream sent nothing for ${digest}`);
      const staged = await rules.load(library.store.stage());
      if (!staged) return { content: uncached(stream, digest), source: 'upstream' };
      const download = (arrival.download = new Download(digest, stream, staged));
      const keep = (): Promise<void> =>
        rules.save(() => library.add(staged, digest).then(() => this.link(pull, digest)));
      arrival.ended = download
        .run(keep, (error) => rules.cannotUseStore(error))
        .then(() => {
          this.arrivals.delete(digest);
          return download.release();
        });
      return { content: download.open((range) => direct(pull, digest, range)), source: 'upstream' };
    };
    const answered = begin().finally(() => arrival.download ?? this.arrivals.delete(digest));
    const arrival: Arrival = { owner, answered };
    this.arrivals.set(digest, arrival);
    return answered;
  }

  async close(): Promise<void> {
    const arrivals = [...this.arrivals.values()];
    for (const { download } of arrivals) download?.cancel();
    await Promise.all(arrivals.flatMap(({ ended }) => ended ?? []));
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

async function* direct(pull: Pull, digest: Digest, range: ByteRange): AsyncGenerator<Buffer> {
  const stream = await pull.blob(digest);
  if (!stream) throw blobUnknown(digest);
  yield* uncached(stream, digest).read(range);
}
