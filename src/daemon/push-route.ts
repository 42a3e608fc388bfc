import { within } from '../async/deadline.js';
import { limits } from '../config/limits.js';
import type { Settings } from '../config/settings.js';
import type { Digest } from '../oci/digest.js';
import type { Manifest } from '../oci/manifest.js';
import type { Log } from '../status/log.js';
import type { Engine } from './engine.js';
import { DELIVERY_REPOSITORY, type ExpectedPushes, type Offer } from './expected-pushes.js';
import type { LocalImage } from './images.js';
import { pull } from './pull-back.js';
import { push, type Transfer } from './push.js';
import { sweepRelays } from './relay-container.js';
import { Relay } from './relay.js';
import type { TemporaryTags } from './temporary-tags.js';

/** A daemon that did not reach us gets another chance after this long. */
const REMEMBER_UNREACHABLE = 60 * 60 * 1000;

interface Way {
  repository: string;
  carry: (work: (transfer: Transfer) => Promise<unknown>) => Promise<unknown>;
}

/** Delivery by `docker push` to the daemon's loopback: to the proxy's own port there, or to a relay. */
export class PushRoute {
  readonly relay: Relay;
  private readonly probes = new WeakMap<Engine, { open: Promise<boolean>; started: number; until: number }>();
  private last?: { engine: Engine; isDirect: boolean };

  constructor(
    private readonly settings: Settings,
    private readonly expectedPushes: ExpectedPushes,
    private readonly tags: TemporaryTags,
    private readonly log: Log,
  ) {
    this.relay = new Relay(settings, tags.owner, (engine, host) => this.probe(engine, host), log);
  }

  /** The way that builds take, and why. */
  get status(): string | undefined {
    const { last, relay } = this;
    const { transfer } = this.settings.docker;
    if (transfer === 'export') return 'export (docker.transfer: export)';
    if (last?.engine.isPodman && transfer === 'auto') return "export, which is Podman's faster way";
    if (!last || last.isDirect) return last && "push, since the daemon shares this machine's loopback";
    const why = "the daemon does not share this machine's loopback";
    return relay.isReady ? `push through a relay, since ${why}` : `export, since ${why}; ${relay.obstacle}`;
  }

  /** Finds the way ahead of the first build. */
  async prepare(engine: Engine): Promise<void> {
    this.last = engine.isPodman ? { engine, isDirect: false } : undefined;
    await sweepRelays(engine, this.tags.owner);
    if (this.settings.docker.transfer !== 'export' && !engine.isPodman)
      await this.isOpen(engine, limits.daemonAnswer);
  }

  /** With `patience`, a slow probe and a relay that is starting are waited for. */
  async isOpen(engine: Engine, patience?: number): Promise<boolean> {
    const { open, started } = this.probeOf(engine);
    const isDirect = await (patience
      ? open
      : within(Math.max(1, started + limits.daemonProbe - Date.now()), open));
    if (isDirect !== false || engine.isPodman) return isDirect === true;
    const host = patience
      ? await within(patience, this.relay.whenStarted(engine))
      : this.relay.hostFor(engine);
    return typeof host === 'string';
  }

  get isRelayed(): boolean {
    return this.last?.isDirect === false;
  }

  /** It is on this machine or in its VM, so bytes are cheap in both directions. */
  isNear(engine: Engine): boolean {
    return !this.isRelayed || /^(unix|npipe):/.test(engine.address.url);
  }

  /** In a VM the daemon's loopback port may be nobody's, or another registry's. */
  private probeOf(engine: Engine): { open: Promise<boolean>; started: number } {
    let probe = this.probes.get(engine);
    if (!probe || probe.until < Date.now()) {
      const { host } = this.expectedPushes;
      const fresh = (probe = {
        open: this.probe(engine, host),
        started: Date.now(),
        until: Infinity,
      });
      this.probes.set(engine, fresh);
      void fresh.open.then((open) => {
        this.last = { engine, isDirect: open };
        if (open) return;
        fresh.until =
          Date.now() +
          (this.settings.docker.transfer === 'push' && !this.relay.isReady ? 1000 : REMEMBER_UNREACHABLE);
        this.log.info(`the daemon cannot reach this proxy on loopback (${host ?? 'not listening there'})`);
      });
    }
    return probe;
  }

  /** The daemon has to ask us, at that address, about a name that only we know. */
  private async probe(engine: Engine, host: string | undefined): Promise<boolean> {
    if (!host) return false;
    // Podman has no such call. It is local if its socket is, outside a VM.
    if (engine.isPodman) return engine.address.url.startsWith('unix:') && process.platform === 'linux';
    const tag = this.tags.newTag();
    const path = `/distribution/${host}/${DELIVERY_REPOSITORY}:${tag}/json`;
    const ask = (): Promise<unknown> =>
      engine
        .json({
          path,
          authconfig: this.expectedPushes.login,
          signal: AbortSignal.timeout(limits.daemonAnswer),
        })
        .catch(() => undefined);
    return (await this.expectedPushes.expect(tag, ask)).seen;
  }

  /** Our repository as the daemon reaches it, and what takes a transfer there. */
  private async wayFrom(engine: Engine, transfer: Transfer): Promise<Way> {
    const isDirect = await this.probeOf(engine).open;
    const host = isDirect ? this.expectedPushes.host : this.relay.hostFor(engine);
    if (!host) throw new Error(this.relay.obstacle);
    return {
      repository: `${host}/${DELIVERY_REPOSITORY}`,
      carry: (work) => (isDirect ? work(transfer) : this.relay.carry(host, transfer, work)),
    };
  }

  async pullBack(engine: Engine, offer: Offer, transfer: Transfer): Promise<void> {
    const { repository, carry } = await this.wayFrom(engine, transfer);
    const tag = this.tags.newTagForOwnImage();
    const name = `${repository}:${tag}`;
    const receive = (watched: Transfer): Promise<void> =>
      pull(engine, name, this.expectedPushes.login, watched);
    await this.expectedPushes.expect(tag, () => this.tags.removingAfter(engine, name, () => carry(receive)), {
      offer,
    });
  }

  /** The daemon compresses the `hidden` layers, though we hold them. */
  async deliver(image: LocalImage, transfer: Transfer, hidden?: Digest[]): Promise<Manifest> {
    const { engine } = image;
    const { repository, carry } = await this.wayFrom(engine, transfer);
    const tag = this.tags.newTag();
    const { login } = this.expectedPushes;
    // Docker 28's containerd store sends a token unasked, which saves a refused request for each blob.
    const sendsToken = (await engine.info()).containerdStore && Number.parseInt(engine.version) >= 28;
    const credentials = sendsToken ? { registryToken: login.password } : login;
    const send = (watched: Transfer): Promise<unknown> =>
      push(engine, { repository, tag, credentials, onLoopback: true }, watched);
    const { manifest } = await this.expectedPushes.expect(
      tag,
      () => this.tags.whileTagged(image, `${repository}:${tag}`, () => carry(send)),
      { hidden },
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
