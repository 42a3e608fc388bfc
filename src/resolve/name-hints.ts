import { LRUCache } from 'lru-cache';
import { within } from '../async/deadline.js';
import type { Settings } from '../config/settings.js';
import type { Daemon } from '../daemon/daemon.js';
import { listUsersNames } from '../daemon/names.js';
import { formatImageName, type ImageName, shortName } from '../oci/reference.js';
import { nearestTag } from './nearest-tag.js';

/** A client whose pull has failed is not kept waiting for advice. */
const PATIENCE = 500;

/** Suggests the daemon's most similar tag for a name whose pull has failed. */
export class NameHints {
  /** Only advice comes from this, so it may be a moment old. */
  private readonly held = new LRUCache<'all', ImageName[]>({
    max: 1,
    ttl: 1000,
    fetchMethod: async () => listUsersNames(await this.daemon.engine()),
  });

  constructor(
    private readonly daemon: Daemon,
    private readonly settings: Settings,
  ) {}

  /** A client hears only of builds that it could pull. */
  async nearest(
    wanted: ImageName,
    mayUse: (repository: string) => boolean = () => true,
  ): Promise<string | undefined> {
    const { daemon, settings } = this;
    if (!daemon.enabled || daemon.hung) return undefined;
    const held = await within(PATIENCE, this.held.fetch('all')).catch(() => undefined);
    if (!Array.isArray(held) || held.some((image) => formatImageName(image) === formatImageName(wanted)))
      return undefined;
    const isServed = ({ repository }: ImageName): boolean =>
      mayUse(repository.name) &&
      (settings.registries.find(repository.registry)?.isLocal(repository) ?? false);
    const found = nearestTag(wanted, held.filter(isServed));
    return found && `no ${shortName(wanted)}; the daemon has ${shortName(found)}`;
  }
}
