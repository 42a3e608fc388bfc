import { isIP } from 'node:net';
import { LRUCache } from 'lru-cache';
import { LATE, unlessStalled } from '../async/deadline.js';
import { limits } from '../config/limits.js';
import type { Registry } from '../config/registries.js';
import type { Daemon } from '../daemon/daemon.js';
import { DELIVERY_REPOSITORY } from '../daemon/expected-pushes.js';
import { listNames } from '../daemon/names.js';
import { hostnameOf, normalizeHost } from '../oci/reference.js';
import type { Context } from '../status/context.js';

/** Notices a tunnel to a host that the daemon has builds for, whose client would get upstream's old image. */
export class UnconfiguredHosts {
  private readonly looked = new LRUCache<string, true>({ max: 1000, ttl: 10 * 60_000 });
  private readonly warned = new Set<string>();

  constructor(
    private readonly context: Context,
    private readonly daemon: Daemon,
  ) {}

  /** With `docker.followBuilds` the daemon is asked before each tunnel, and the host may become a registry. */
  async asked(target: string): Promise<Registry | undefined> {
    const { settings, notices, log } = this.context;
    const host = normalizeHost(target);
    if (!host || !this.daemon.enabled) return undefined;
    if (settings.docker.followBuilds) {
      // A daemon that hangs must not hold up every tunnel.
      const named = await unlessStalled(
        this.daemon.hung ? limits.revalidateTroubled : limits.daemonGlance,
        this.imageAt(host),
      );
      if (named === LATE) this.daemon.hung = true;
      if (!named || named === LATE) return undefined;
      log.info(`intercepting ${host} from now on, since the daemon has ${named}`);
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

  private async imageAt(host: string): Promise<string | undefined> {
    const anyCase = hostnameOf(host).replace(/[a-z]/g, (letter) => `[${letter}${letter.toUpperCase()}]`);
    // In the daemon's filter, `*` stops at a slash.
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
    const { settings, notices } = this.context;
    for (const host of this.warned) {
      if (!settings.docker.followBuilds && !settings.registries.find(host)) continue;
      notices.clear(`unconfigured ${host}`);
      this.warned.delete(host);
    }
  }
}
