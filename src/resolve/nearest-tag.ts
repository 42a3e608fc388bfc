import { editDistance } from '../config/explain.js';
import type { ImageName } from '../oci/reference.js';

const baseName = ({ repository }: ImageName): string => repository.path.split('/').at(-1)!;

/** The name that was most likely meant: another tag of the repository, the same name elsewhere, or a near spelling. */
export function nearestTag(wanted: ImageName, held: ImageName[]): ImageName | undefined {
  const distance = (other: ImageName): number => {
    const tags = Math.min(editDistance(wanted.reference, other.reference), 3);
    if (other.repository.name === wanted.repository.name) return tags || Infinity;
    const names = editDistance(baseName(wanted), baseName(other));
    return names <= Math.min(2, baseName(wanted).length / 4) ? 4 + names * 4 + tags : Infinity;
  };
  const ranked = held
    .map((image) => ({ image, distance: distance(image) }))
    .sort((a, b) => a.distance - b.distance);
  return ranked.find((entry) => Number.isFinite(entry.distance))?.image;
}
