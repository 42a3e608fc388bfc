// What an image itself shows of how it came, for when the daemon's events are lost. docs/how-it-works.md lists the
// signs for each kind of daemon.

import { digestsUnder, type Repository } from '../../../base/oci/reference.js';
import type { ImageOrigin } from '../../../content/store/rows.js';
import type { LocalImage } from '../images/inspect.js';
import { DELIVERY_REPOSITORY, PODMAN_PREFIX } from '../images/names.js';

const isUsers = (name: string): boolean => !name.includes(`/${DELIVERY_REPOSITORY}`);

export function shownOrigin({ store, signs }: Pick<LocalImage, 'store' | 'signs'>): ImageOrigin {
  const { Identity, Parent, RepoDigests, Metadata } = signs;
  if (Identity?.Build?.length) return 'built';
  // Podman reports a parent for pulled images too, so that is no sign of a build there.
  if (store === 'podman') return 'unknown';
  if (Parent) return 'built';
  if (store === 'classic') {
    // Once it has another tag, its digests may be from a push. To have none shows nothing: they go with the first name.
    const wasTaggedHere = Date.parse(Metadata?.LastTagTime ?? '') > 0;
    return RepoDigests?.some(isUsers) && !wasTaggedHere ? 'pulled' : 'unknown';
  }
  // `Identity.Pull` does not prove a pull: a push sets it too, and so does a delivery.
  return nameInArchive({ signs }) ? 'loaded' : 'unknown';
}

/** The name under which the containerd store loaded it. */
export const nameInArchive = ({ signs }: Pick<LocalImage, 'signs'>): string | undefined =>
  signs.Descriptor?.annotations?.['io.containerd.image.name'];

/** Whether it can be the image that a pull brought at this time. */
export const mayBePulledAt = (image: LocalImage, time: number): boolean =>
  ['pulled', 'unknown'].includes(shownOrigin(image)) &&
  (image.store === 'classic' ? image.digests.some(isUsers) : !(image.created > time));

/** Whether no `docker pull` can have given it its name in this repository. `docker tag` of a pulled image counts. */
export function showsNoPull(image: LocalImage, repository: Repository): boolean {
  const { engine, store, signs, digests, name } = image;
  if (store === 'podman') return name.startsWith(PODMAN_PREFIX);
  // On the classic store, a pull always leaves a digest under the repository's name.
  if (store === 'classic') return digestsUnder(repository, digests).length === 0;
  // Docker 28 makes attestations when it builds, and fetches none when it pulls.
  return shownOrigin(image) === 'built' || (signs.attested && Number.parseInt(engine.version) === 28);
}
