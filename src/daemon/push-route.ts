import { limits } from '../config/limits.js';
import type { Manifest } from '../oci/manifest.js';
import type { Log } from '../status/log.js';
import type { Engine } from './engine.js';
import { DELIVERY_REPOSITORY, type ExpectedPushes } from './expected-pushes.js';
import type { LocalImage } from './images.js';
import { push, type Transfer } from './push.js';
import type { TemporaryTags } from './temporary-tags.js';

/** A daemon that was only slow to answer the probe gets another chance after this long. */
const REMEMBER_UNREACHABLE = 60 * 60 * 1000;

/** Delivery by `docker push` to the proxy's own loopback port. */
export class PushRoute {
  private readonly probes = new WeakMap<Engine, { open: Promise<boolean>; until: number }>();

  constructor(
    private readonly expectedPushes: ExpectedPushes,
    private readonly tags: TemporaryTags,
    private readonly log: Log,
  ) {}

  /**
   * Whether the daemon's loopback port is ours. In a VM it may be nobody's, or another registry's,
   * so the daemon first has to ask us about a name that only we know.
   */
  isOpen(engine: Engine, patience: number = limits.daemonProbe): Promise<boolean> {
    let probe = this.probes.get(engine);
    if (!probe || probe.until < Date.now()) {
      const fresh = (probe = { open: this.probe(engine, patience), until: Infinity });
      this.probes.set(engine, fresh);
      void fresh.open.then((open) => {
        if (open) return;
        fresh.until = patience === limits.daemonProbe ? Date.now() + REMEMBER_UNREACHABLE : 0;
        this.log.info(
          `the daemon cannot reach this proxy on loopback (${this.expectedPushes.host ?? 'not listening there'})`,
        );
      });
    }
    return probe.open;
  }

  private async probe(engine: Engine, patience: number): Promise<boolean> {
    if (!this.expectedPushes.host) return false;
    // Podman has no such call. It is local if its socket is, outside a VM.
    if (engine.isPodman) return engine.address.url.startsWith('unix:') && process.platform === 'linux';
    const tag = this.tags.newTag();
    const path = `/distribution/${this.expectedPushes.host}/${DELIVERY_REPOSITORY}:${tag}/json`;
    const ask = (): Promise<unknown> =>
      engine
        .json({ path, authconfig: this.expectedPushes.login, signal: AbortSignal.timeout(patience) })
        .catch(() => undefined);
    return (await this.expectedPushes.expect(tag, ask)).seen;
  }

  async deliver(image: LocalImage, transfer: Transfer): Promise<Manifest> {
    const { engine } = image;
    const repository = `${this.expectedPushes.host}/${DELIVERY_REPOSITORY}`;
    const tag = this.tags.newTag();
    const order = { repository, tag, credentials: this.expectedPushes.login, onLoopback: true };
    const { manifest } = await this.expectedPushes.expect(tag, () =>
      this.tags.whileTagged(image, `${repository}:${tag}`, () => push(engine, order, transfer)),
    );
    if (!manifest) throw new Error('it ended without writing a manifest');
    // Of an index that it holds in part, the containerd store pushes one platform.
    const isOnePlatform = manifest.config && (await engine.info()).containerdStore;
    if (manifest.digest !== image.id && manifest.config?.digest !== image.id && !isOnePlatform) {
      throw new Error(`it wrote ${manifest.digest}, which is not the image ${image.id}`);
    }
    return manifest;
  }
}
