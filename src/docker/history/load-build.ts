import { limits } from '../../base/limits.js';
import { type Digest, shortDigest } from '../../base/oci/digest.js';
import { diffIdsOf, type Manifest } from '../../base/oci/manifest.js';
import type { StoredBuild } from '../../content/store/history/stored-builds.js';
import { digestsIn, type ImageStore } from '../../content/store/image-store.js';
import type { ImageOrigin } from '../../content/store/rows.js';
import type { Engine } from '../daemon/engine-api.js';
import { inspect, type LocalImage } from '../daemon/images/inspect.js';
import { listImages } from '../daemon/images/names.js';
import type { ImageOrigins } from '../daemon/origins/image-origins.js';
import { load } from '../daemon/transfers.js';
import type { TransferMonitor } from '../delivery/transfer-monitor.js';
import { dockerArchive, ociArchive, streamOf } from './archive.js';
import { commonStart } from './changes.js';

export interface LoadingParts {
  store: ImageStore;
  origins: ImageOrigins;
  monitor: TransferMonitor;
}

interface Order {
  engine: Engine;
  name: string;
  origin: ImageOrigin;
  /** The image that the tag has now, which is the likeliest to share layers with the build. */
  current?: LocalImage;
}

/** To send this much takes about as long as to inspect `MOST_SEARCHED` other images for it. */
const WORTH_A_SEARCH = 16e6;
const MOST_SEARCHED = 20;

/** The manifest for the daemon's platform, or else the first that can run. */
async function imageFor(
  { platform }: Engine,
  store: ImageStore,
  { root, tree }: StoredBuild,
): Promise<Manifest> {
  const runnable = await store.runnableIn(root, tree);
  const native = root.children.filter(
    (child) => `${child.platform?.os}/${child.platform?.architecture}` === platform,
  );
  const { digest, mediaType } =
    runnable.find((one) => native.some((child) => child.digest === one.digest)) ?? runnable[0]!;
  return (await store.manifest(digest, mediaType))!;
}

/** The blobs of the image's first layers, as far as the daemon has those in another image. */
async function heldLayers(store: ImageStore, image: Manifest, { engine, current }: Order): Promise<Digest[]> {
  const config = await store.bytes(image.config!.digest, limits.imageConfigBytes);
  const [diffIds, layers] = [(config && diffIdsOf(config)) ?? [], image.blobs.slice(1)];
  // Before Docker 28, the containerd store does not say whether an image is whole, so nothing is left out there.
  const sharedWith = (other?: LocalImage): number =>
    other && (other.store !== 'containerd' || other.parts) ? commonStart(diffIds, other.diffIds) : 0;
  let shared = sharedWith(current);
  const lacksMuch = (): boolean =>
    layers.slice(shared).reduce((sum, { size }) => sum + size, 0) > WORTH_A_SEARCH;
  for (const { Id } of lacksMuch() ? (await listImages(engine)).slice(0, MOST_SEARCHED) : [])
    if (lacksMuch()) shared = Math.max(shared, sharedWith(await inspect(engine, Id)));
  const digests = layers.map(({ digest }) => digest);
  return digests.slice(0, shared).filter((digest) => !digests.includes(digest, shared));
}

/** Gives a stored build back to the daemon, with no name. Says which id it has there, and how many bytes were sent. */
export async function loadBuild(
  { store, origins, monitor }: LoadingParts,
  stored: StoredBuild,
  order: Order,
): Promise<{ id: Digest; sent: number }> {
  const { engine, name } = order;
  const [image, { containerdStore }] = [await imageFor(engine, store, stored), await engine.info()];
  const id = containerdStore ? stored.root.digest : image.config!.digest;
  await origins.comesBack(id, order.origin);
  let sent = 0;
  const loadWithout = async (leftOut: Digest[]): Promise<void> => {
    const blobs = digestsIn(stored.tree).filter((digest) => !leftOut.includes(digest));
    const archive = containerdStore ? ociArchive(stored.root, blobs) : dockerArchive(image, blobs);
    await monitor.run({ engine, name, size: stored.tree.size }, (transfer) =>
      load(
        engine,
        streamOf(store, archive, (bytes) => transfer.progress((sent = bytes))),
        transfer,
      ),
    );
    const loaded = await inspect(engine, id);
    const isWhole = loaded && (!loaded.parts || loaded.parts.includes(shortDigest(image.digest)));
    if (!isWhole) throw new Error('the daemon lacks some of it after the load');
  };
  const held = await heldLayers(store, image, order);
  // The daemon may have dropped those layers meanwhile, or have them compressed in another way.
  await loadWithout(held).catch((error: Error) =>
    held.length > 0 ? loadWithout([]) : Promise.reject(error),
  );
  return { id, sent };
}
