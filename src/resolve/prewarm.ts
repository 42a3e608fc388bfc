import { messageOf } from '../base/errors.js';
import { formatImageName, type ImageName } from '../base/oci/reference.js';
import type { Settings } from '../base/settings/settings.js';
import type { Log } from '../base/status/log.js';
import type { ImageStore } from '../content/store/image-store.js';
import type { Daemon } from '../docker/daemon/daemon.js';
import type { DaemonsInUse } from '../docker/daemon/daemons-in-use.js';
import type { TagResolver } from './tag-resolver.js';

interface Parts {
  settings: Pick<Settings, 'docker'>;
  daemon: Daemon;
  inUse: DaemonsInUse;
  cache: ImageStore;
  tags: TagResolver;
  log: Log;
}

/** Delivers a rebuild ahead of the pull, for repositories that a client has pulled before. */
export class Prewarmer {
  /** The queue holds names and not image ids, so a build that is replaced while it waits is never delivered. */
  private readonly waiting = new Map<string, ImageName>();
  private working = false;

  constructor(private readonly parts: Parts) {}

  async tagged(image: ImageName): Promise<void> {
    if (!this.parts.settings.docker.prewarm) return;
    this.waiting.set(formatImageName(image), image);
    if (this.working) return;
    this.working = true;
    for (const [name, next] of this.waiting) {
      this.waiting.delete(name);
      // The failure is only logged for debugging: the pull will try again, and report it.
      await this.deliver(next).catch((error: unknown) =>
        this.parts.log.debug(
          { event: 'prewarm-failure', image: name },
          `prewarm of ${name}: ${messageOf(error)}`,
        ),
      );
    }
    this.working = false;
  }

  private async deliver(image: ImageName): Promise<void> {
    const { builtRepositories, tags } = this.parts.cache.catalog;
    const { name } = image.repository;
    const pulledBefore =
      (await builtRepositories.get(name, '')) ?? (await tags.cache.get(name, image.reference));
    if (pulledBefore && this.parts.inUse.mayWorkAhead((await this.parts.daemon.engine()).address))
      await this.parts.tags.deliverAhead(image);
  }
}
