import pLimit from 'p-limit';
import { formatImageName, type ImageName } from '../base/oci/reference.js';
import type { Settings } from '../base/settings/settings.js';
import { type Log, logFailure } from '../base/status/log.js';
import type { RepositoryViews } from '../content/repository-view.js';
import type { Daemon } from '../docker/daemon/daemon.js';
import type { DaemonsInUse } from '../docker/daemon/daemons-in-use.js';
import type { TagResolver } from './tag-resolver.js';

interface Parts {
  settings: Pick<Settings, 'docker'>;
  daemon: Daemon;
  inUse: DaemonsInUse;
  views: RepositoryViews;
  tags: TagResolver;
  log: Log;
}

/** Delivers a rebuild ahead of the pull, for repositories that a client has pulled before. */
export class Prewarmer {
  /** The queue holds names and not image ids, so a build that is replaced while it waits is never delivered. */
  private readonly waiting = new Set<string>();
  private readonly oneAtATime = pLimit(1);

  constructor(private readonly parts: Parts) {}

  tagged(image: ImageName): void {
    const name = formatImageName(image);
    if (!this.parts.settings.docker.prewarm || this.waiting.has(name)) return;
    this.waiting.add(name);
    // The failure is only logged for debugging: the pull will try again, and report it.
    this.oneAtATime(() => (this.waiting.delete(name), this.deliver(image))).catch(
      logFailure(this.parts.log, `prewarm of ${name}`, { event: 'prewarm-failure', image: name }),
    );
  }

  /** Does now what the next pull would wait for. */
  private async deliver({ repository, reference }: ImageName): Promise<void> {
    const { daemon, inUse, views, tags } = this.parts;
    const view = views.forPull(repository);
    if (!view || view.registry.passesThrough) return;
    const { catalog } = view.store;
    const pulledBefore =
      (await catalog.builtRepositories.get(repository.name, '')) ??
      (await catalog.tags.cache.get(repository.name, reference));
    if (!pulledBefore || !inUse.mayWorkAhead((await daemon.engine()).address)) return;
    const lookup = await tags.lookUp(view, reference);
    if (lookup.build && (await lookup.decide()).do === 'deliver') await lookup.build.deliver();
  }
}
