import type { Digest } from '../../base/oci/digest.js';
import { parseImageName } from '../../base/oci/reference.js';
import type { ImageStore } from '../../content/store/image-store.js';
import type { ReplacedBuildRow } from '../../content/store/rows.js';

/**
 * Removes a dropped build's content from the disk, but for what another build `isNeeded` for, or the cache has too. It
 * asks about each part by its key, where the garbage collector would read every record.
 */
export async function freeDropped(
  { catalog: { sentBlobs, sharedBlobs, manifests }, evictor }: ImageStore,
  { image, build }: ReplacedBuildRow,
  isNeeded: (digest: Digest) => boolean,
): Promise<void> {
  const repository = parseImageName(image)!.repository.name;
  const isLinked = async (digest: Digest): Promise<boolean> =>
    (await Promise.all(Object.values(manifests).map((table) => table.get(repository, digest)))).some(Boolean);
  const hasOtherSource = async (digest: Digest): Promise<boolean> => {
    const sent = await sentBlobs.get('', digest);
    return !sent || Boolean(sent.wasStored ?? (await sharedBlobs.get('', digest)));
  };
  await evictor?.load();
  for (const { digest, mediaType } of build.content) {
    const stays = isNeeded(digest) || (await (mediaType ? isLinked(digest) : hasOtherSource(digest)));
    if (!stays && !isNeeded(digest)) await evictor?.discard(digest);
  }
}
