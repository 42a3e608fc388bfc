import { NodeRefresher } from '../cluster/refresh.js';
import { ownAddresses } from '../config/addresses.js';
import type { ImageSources } from '../resolve/assemble.js';
import type { Context } from '../status/context.js';
import type { Listeners } from './listeners.js';
import { ownNames } from './request-router.js';

/** Keeps the nodes that pull through this proxy from holding on to outdated tags. */
export function watchNodes(
  { settings, log, cleanup }: Context,
  { daemon, watcher, tags }: ImageSources,
  listeners: Listeners,
): void {
  if (!settings.cluster.refreshNodes) return;
  const refresher = new NodeRefresher(
    async () => (await daemon.engine()).docker,
    () => ({
      ports: listeners.addresses.map(({ port }) => port),
      hostnames: [...ownNames(settings), ...ownAddresses()],
    }),
    (image) => tags.currentDigests(image),
    log,
  );
  for (const event of ['connected', 'imagesChanged', 'nodeStarted'] as const)
    watcher.on(event, () => refresher.trigger());
  cleanup.add(() => refresher.stop());
}
