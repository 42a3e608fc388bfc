import { LRUCache } from 'lru-cache';
import { formatImageName, type ImageName, shortName } from '../../base/oci/reference.js';
import type { Settings } from '../../base/settings/settings.js';
import { editDistance } from '../../base/text/edit-distance.js';
import type { Daemon } from '../../docker/daemon/daemon.js';
import { listUsersNames } from '../../docker/daemon/images/names.js';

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

/** Suggests the daemon's most similar tag for a name whose pull has failed. */
export class NameHints {
  /** The daemon's tags. They are used only for hints, so a list that is a second old will do. */
  private readonly held = new LRUCache<'all', ImageName[]>({
    max: 1,
    ttl: 1000,
    fetchMethod: async () => listUsersNames(await this.daemon.engine()),
  });

  constructor(
    private readonly daemon: Daemon,
    private readonly settings: Pick<Settings, 'registries'>,
  ) {}

  /** A hint such as `no myapp:dev; the daemon has myapp:latest`. It names only images that this client could pull. */
  async nearest(
    wanted: ImageName,
    mayUse: (repository: string) => boolean = () => true,
  ): Promise<string | undefined> {
    const { daemon, settings } = this;
    const held = await daemon.glance(() => this.held.fetch('all'), daemon.timeouts.nameHint);
    if (!held || held.some((image) => formatImageName(image) === formatImageName(wanted))) return undefined;
    const isServed = ({ repository }: ImageName): boolean =>
      mayUse(repository.name) &&
      (settings.registries.find(repository.registry)?.isLocal(repository) ?? false);
    const found = nearestTag(wanted, held.filter(isServed));
    return found && `no ${shortName(wanted)}; the daemon has ${shortName(found)}`;
  }
}
