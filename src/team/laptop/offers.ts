import { Emitter } from '../../base/async/emitter.js';
import { messageOf } from '../../base/errors.js';
import { type Digest, hashName, isDigest } from '../../base/oci/digest.js';
import type { Manifest } from '../../base/oci/manifest.js';
import { formatImageName, parseImageName } from '../../base/oci/reference.js';
import { matchesAny } from '../../base/settings/build-patterns.js';
import type { Settings } from '../../base/settings/settings.js';
import type { StoredContent } from '../../content/store/backend.js';
import { digestsIn, type ImageStore } from '../../content/store/image-store.js';
import type { DeliveryRow } from '../../content/store/rows.js';
import type { Daemon } from '../../docker/daemon/daemon.js';
import type { DaemonsInUse } from '../../docker/daemon/daemons-in-use.js';
import type { LocalImage } from '../../docker/daemon/images/inspect.js';
import { listUsersNames } from '../../docker/daemon/images/names.js';
import { isOnThisMachine } from '../../docker/daemon/locate.js';
import type { ImageOrigins } from '../../docker/daemon/origins/image-origins.js';
import type { Deliveries } from '../../docker/delivery/deliveries.js';
import type { BuildReading, TagReading, TagState } from '../link/protocol.js';

interface Parts {
  settings: Pick<Settings, 'connect'>;
  daemon: Daemon;
  inUse: DaemonsInUse;
  origins: ImageOrigins;
  deliveries: Deliveries;
  store: ImageStore;
}

export interface OfferedBlob {
  name: string;
  content: StoredContent;
  /** It is an uncompressed layer. */
  isCompressible: boolean;
}

export const offerIdOf = ({ id, parts }: LocalImage): string => hashName(`${id} ${parts}`);

/**
 * Decides what may leave this machine: images that were built here, under the names in `connect.names`. Whatever the
 * gateway asks goes through this class.
 */
export class Offers extends Emitter<{ read: [TagReading] }> {
  private turns = 0;
  /** For each name, the blobs of the build last offered under it, and whether they are worth compressing. */
  private readonly offered = new Map<string, Map<Digest, boolean>>();

  constructor(private readonly parts: Parts) {
    super();
  }

  /** `name` must be in full, as `formatImageName` writes it. */
  isAgreed(name: string): boolean {
    const image = parseImageName(name);
    return (
      image !== undefined &&
      !isDigest(image.reference) &&
      formatImageName(image) === name &&
      matchesAny(this.parts.settings.connect?.names ?? [], name)
    );
  }

  /** The agreed names that the daemon has. */
  async names(): Promise<string[]> {
    return (await listUsersNames(await this.parts.daemon.engine()))
      .map(formatImageName)
      .filter((name) => this.isAgreed(name));
  }

  /** Asks the daemon. `image` is set if it may be offered. */
  async read(name: string): Promise<{ reading: TagReading; image?: LocalImage }> {
    const turn = ++this.turns;
    if (!this.isAgreed(name)) return { reading: { name, turn, tag: { state: 'lacks' } } };
    const answer = await this.parts.daemon.ask(parseImageName(name)!, () =>
      Promise.resolve(this.parts.daemon.timeouts.daemonAnswer),
    );
    const found = answer.state === 'has' ? answer.image : undefined;
    const reason = found && (await this.reasonToWithhold(found));
    const tag: TagState =
      answer.state !== 'has'
        ? { state: answer.state }
        : reason
          ? { state: 'withheld', reason }
          : { state: 'has', id: offerIdOf(answer.image) };
    if (tag.state === 'lacks' || tag.state === 'withheld') this.offered.delete(name);
    const reading = { name, turn, tag };
    this.notify('read', reading);
    return { reading, image: reason ? undefined : found };
  }

  private async reasonToWithhold(image: LocalImage): Promise<string | undefined> {
    const { inUse, origins } = this.parts;
    const { address } = image.engine;
    if (!isOnThisMachine(address) && !inUse.mayWorkAhead(address))
      return "the laptop's docker CLI now uses another host; to supply that host's builds, run connect again";
    const origin = await origins.confirmed(image);
    if (origin === 'built') return undefined;
    return origin !== 'unknown'
      ? 'the image under this name was pulled or loaded, and only builds leave the laptop'
      : 'the image under this name is not known to be built on the laptop; build it again';
  }

  /** As `read`, and delivers the image into this machine's store, from where its blobs are sent. */
  async offer(name: string): Promise<BuildReading> {
    const { reading, image } = await this.read(name);
    if (!image) return reading;
    try {
      const row = await this.parts.deliveries.deliver(image);
      const manifests = await this.manifestsOf(row);
      const blobs = manifests
        .flatMap((manifest) => manifest.blobs)
        .map(({ digest, mediaType = '' }) => [digest, /tar$|json$/.test(mediaType)] as const);
      this.offered.delete(name);
      this.offered.set(name, new Map(blobs));
      this.parts.store.evictor?.lease(name, digestsIn(row));
      const encoded = manifests.map(({ mediaType, bytes }) => ({
        mediaType,
        bytes: bytes.toString('base64'),
      }));
      return { ...reading, offer: { built: image.tagged, platforms: image.platforms, manifests: encoded } };
    } catch (error) {
      return { ...reading, failure: messageOf(error) };
    }
  }

  /** The one that the tag resolves to comes first. Platforms that the daemon holds only in part are left out. */
  private async manifestsOf({ digest, manifests, blobs }: DeliveryRow): Promise<Manifest[]> {
    const { store } = this.parts;
    const root = await store.storedManifest(
      digest,
      manifests.find((entry) => entry.digest === digest)?.mediaType,
    );
    if (!root) throw new Error("it has left the laptop's store; is store.maxSize too small?");
    const tree = await Promise.all(
      (await store.tree(root)).manifests
        .slice(1)
        .map((entry) => store.manifest(entry.digest, entry.mediaType)),
    );
    return [
      root,
      ...tree.flatMap((manifest) =>
        manifest?.blobs.every((blob) => blobs.includes(blob.digest)) ? manifest : [],
      ),
    ];
  }

  /** Undefined unless it belongs to a build that is on offer. */
  async open(digest: Digest): Promise<OfferedBlob | undefined> {
    const [name, blobs] =
      [...this.offered].findLast(([name, blobs]) => blobs.has(digest) && this.isAgreed(name)) ?? [];
    if (!name || !blobs) return undefined;
    const content = await this.parts.store.open(digest);
    return content && { name, content, isCompressible: blobs.get(digest)! };
  }
}
