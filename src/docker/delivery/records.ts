import type { Digest } from '../../base/oci/digest.js';
import { badGateway } from '../../base/oci/errors.js';
import type { Manifest } from '../../base/oci/manifest.js';
import { platformsIn } from '../../base/oci/platform.js';
import type { Repository } from '../../base/oci/reference.js';
import type { ManifestAnswer } from '../../content/store/answers.js';
import { digestsIn, type ImageStore } from '../../content/store/image-store.js';
import type { DeliveryRow } from '../../content/store/rows.js';
import type { BuildDetails } from '../../content/supplier.js';
import type { LocalImage } from '../daemon/images/inspect.js';

export type Method = DeliveryRow['method'];

/** An export's record is preferred, so that an image keeps its digest if `PullBack` pushes it later. */
export const METHODS: Method[] = ['export', 'push', 'compressed push'];

/** The record of an earlier delivery of this image, if all of its content is still stored. */
export async function findDelivery(
  store: ImageStore,
  image: LocalImage,
  methods = METHODS,
): Promise<DeliveryRow | undefined> {
  for (const method of methods) {
    const row = await store.catalog.deliveries.get(image.id, method);
    if (row?.parts === image.parts && (await store.hasAll(digestsIn(row)))) return row;
  }
  return undefined;
}

/** Records what a delivery brought, after checking that a node could run it. */
export async function recordDelivery(
  store: ImageStore,
  method: Method,
  image: LocalImage,
  root: Manifest,
): Promise<{ row: DeliveryRow; size: number }> {
  const tree = await store.tree(root);
  const runnable = await store.runnableIn(root, tree);

  if (runnable.length === 0)
    throw new Error(`the daemon lacks ${tree.missing[0] ?? 'the content'} of this image`);
  // If the daemon holds one platform of an index, `docker run` runs it, whichever it is. A node does that only when the
  // tag resolves to that platform's own manifest.
  const isNative = platformsIn(root).includes(image.engine.platform);
  const answer = runnable.length === 1 && (tree.missing.length > 0 || !isNative) ? runnable[0]! : root;

  const manifests = tree.manifests.map(({ digest, mediaType }) => ({ digest, mediaType }));
  const row = {
    imageId: image.id,
    method,
    parts: image.parts,
    digest: answer.digest,
    manifests,
    blobs: tree.blobs,
  };
  await store.catalog.deliveries.put(row);
  store.evictor?.lease(image.name, digestsIn(row));
  return { row, size: tree.size };
}

/** Makes a delivered image readable in a repository, and gives one of its manifests. */
export async function linkDelivery(
  store: ImageStore,
  { name: repository }: Repository,
  row: DeliveryRow,
  digest: Digest,
): Promise<ManifestAnswer> {
  const [manifest] = await Promise.all([
    store.manifest(digest, row.manifests.find((entry) => entry.digest === digest)?.mediaType),
    store.buildLinks.link(repository, row, { imageId: row.imageId }),
  ]);
  if (!manifest) throw badGateway(`${digest} left the store just after its delivery; pull again`);
  return { manifest, source: 'local' };
}

/** Every digest that a node may know an image by: its own, and those that it got on its way to the store or upstream. */
export async function knownDigests(
  { catalog }: ImageStore,
  { name }: Repository,
  { id, repoDigests }: BuildDetails,
): Promise<Digest[]> {
  const copies = [...(await catalog.deliveries.all(id)), await catalog.published.get(name, id)];
  return [id, ...repoDigests, ...copies.flatMap((copy) => copy?.digest ?? [])];
}
