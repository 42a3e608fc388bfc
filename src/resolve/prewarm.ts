import { messageOf } from '../async/failure.js';
import type { Registries } from '../config/registries.js';
import { formatImageName, type ImageName } from '../oci/reference.js';
import type { Log } from '../status/log.js';
import type { Catalog } from '../store/catalog.js';
import type { LocalBuilds } from './local-builds.js';

/** Delivers a rebuild ahead of the pull, for repositories that a client has pulled before. */
export class Prewarmer {
  /** Names, not ids: a build that is superseded while it waits is never delivered. */
  private readonly waiting = new Map<string, ImageName>();
  private working = false;

  constructor(
    private readonly registries: Registries,
    private readonly local: LocalBuilds,
    private readonly catalog: Catalog,
    private readonly log: Log,
  ) {}

  async tagged(image: ImageName): Promise<void> {
    this.waiting.set(formatImageName(image), image);
    if (this.working) return;
    this.working = true;
    for (const [name, next] of this.waiting) {
      this.waiting.delete(name);
      // The pull will try again, and report it.
      await this.deliver(next).catch((error: unknown) =>
        this.log.debug(`prewarm of ${name}: ${messageOf(error)}`),
      );
    }
    this.working = false;
  }

  private async deliver({ repository, reference }: ImageName): Promise<void> {
    const registry = this.registries.find(repository.registry);
    // Only a pull may publish.
    if (registry?.pushTo !== 'store') return;
    const pulledBefore =
      (await this.local.everBuilt(repository)) ||
      (await this.catalog.tags.cache.get(repository.name, reference));
    const daemon = pulledBefore
      ? await this.local.ask({ registry, repository, fromDaemon: false }, reference)
      : undefined;
    if (daemon?.state === 'has') await this.local.supply(repository, reference, daemon.image);
  }
}
