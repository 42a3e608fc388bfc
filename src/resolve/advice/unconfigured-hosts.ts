import { isIP } from 'node:net';
import { LRUCache } from 'lru-cache';
import { hostnameOf, normalizeHost } from '../../base/oci/reference.js';
import type { Registry } from '../../base/settings/registries.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Log } from '../../base/status/log.js';
import type { Notices } from '../../base/status/notices.js';
import type { Daemon } from '../../docker/daemon/daemon.js';
import { DELIVERY_REPOSITORY, listNames, PODMAN_REGISTRY } from '../../docker/daemon/images/names.js';

/**
 * Warns when a client tunnels to a registry that is not intercepted, though the daemon has builds for it. That
 * client would get the registry's old image.
 */
export class UnconfiguredHosts {
  private readonly looked = new LRUCache<string, true>({ max: 1000, ttl: 10 * 60_000 });
  private readonly warned = new Set<string>();

  constructor(
    private readonly settings: Pick<Settings, 'docker' | 'registries'>,
    private readonly daemon: Daemon,
    private readonly notices: Notices,
    private readonly log: Log,
  ) {}

  /**
   * Called before a tunnel is opened. With `docker.followBuilds`, a host that the daemon has builds for is
   * intercepted, and returned.
   */
  async asked(target: string): Promise<Registry | undefined> {
    const { settings, notices, log } = this;
    const host = normalizeHost(target);
    if (!host || !this.daemon.enabled) return undefined;
    if (settings.docker.followBuilds) {
      // A daemon that hangs must not hold up every tunnel.
      const { daemonGlance, revalidateTroubled } = this.daemon.timeouts;
      const named = await this.daemon.glance(() => this.imageAt(host), daemonGlance, revalidateTroubled);
      if (!named) return undefined;
      log.info(
        { event: 'intercepting', host },
        `intercepting ${host} from now on, since the daemon has ${named}`,
      );
      return settings.registries.follow(host);
    }
    if (this.looked.has(host)) return undefined;
    this.looked.set(host, true);
    void this.imageAt(host).then((named) => {
      if (!named) return;
      this.warned.add(host);
      notices.raise(
        `unconfigured ${host}`,
        `the daemon has ${named}, but ${host} is not intercepted, so pods get that registry's image; run: autoregistry add ${host}`,
      );
    });
    return undefined;
  }

  /** As `asked`, for a node that uses the port as its mirror. */
  async askedOfMirror(host: string): Promise<void> {
    // This registry is added when the daemon turns out to be Podman, and a pull may come before we have met it.
    if (host === PODMAN_REGISTRY) await this.daemon.engine().catch(() => undefined);
    if (!this.settings.registries.find(host)) await this.asked(host);
  }

  private async imageAt(host: string): Promise<string | undefined> {
    const anyCase = hostnameOf(host).replace(/[a-z]/g, (letter) => `[${letter}${letter.toUpperCase()}]`);
    // In the daemon's filter `*` stops at a slash, so there is one pattern for each depth of path.
    const patterns = Array.from(
      { length: 8 },
      (_, depth) => `${isIP(hostnameOf(host)) === 6 ? '' : anyCase}*${'/*'.repeat(depth + 1)}`,
    );
    const names = await this.daemon
      .engine()
      .then((engine) => listNames(engine, patterns))
      .catch(() => []);
    return names.find(
      ({ repository }) => repository.registry === host && repository.path !== DELIVERY_REPOSITORY,
    )?.text;
  }

  imagesChanged(): void {
    this.looked.clear();
  }

  settingsChanged(): void {
    const { settings, notices } = this;
    for (const host of this.warned) {
      if (!settings.docker.followBuilds && !settings.registries.find(host)) continue;
      notices.clear(`unconfigured ${host}`);
      this.warned.delete(host);
    }
  }
}
