import { type LATE, within } from '../../../base/async/deadline.js';
import type { Context } from '../../../base/context.js';
import type { Settings } from '../../../base/settings/settings.js';
import type { Engine } from '../../daemon/engine-api.js';
import { DELIVERY_REPOSITORY } from '../../daemon/images/names.js';
import { isOnThisMachine } from '../../daemon/locate.js';
import type { Transfer } from '../../daemon/transfers.js';
import { Relay } from '../../relay/relay.js';
import type { ExpectedPushes } from './expected-pushes.js';

interface Destination {
  repository: string;
  carry: (work: (transfer: Transfer) => Promise<unknown>) => Promise<unknown>;
}

/** Whether the daemon reaches the proxy on loopback. */
interface LoopbackProbe {
  open: Promise<boolean>;
  /** The same, but `LATE` if the answer takes longer than a pull should wait for it. */
  early: Promise<boolean | typeof LATE>;
  validUntil: number;
}

interface Parts extends Pick<Context, 'timeouts' | 'port' | 'log'> {
  settings: Pick<Settings, 'docker'>;
  relay: Relay;
  expectedPushes: ExpectedPushes;
}

export interface RouteStatus {
  /** The way that builds take from the daemon, and why. */
  delivery?: string;
  /** Why a relay that is wanted did not start. */
  relayFailure?: string;
}

/** Finds the address on the daemon's loopback that it can push to: the proxy's own port, or else a relay's. */
export class PushRoute {
  private readonly probes = new WeakMap<Engine, LoopbackProbe>();
  private last?: { engine: Engine; isDirect: boolean };

  constructor(private readonly parts: Parts) {}

  get status(): RouteStatus {
    const [{ last }, { relay }] = [this, this.parts];
    const { transfer } = this.parts.settings.docker;
    if (transfer === 'export') return { delivery: 'export (docker.transfer: export)' };
    if (!last) return {};
    if (last.engine.isPodman && transfer === 'auto')
      return { delivery: "export, which is Podman's faster way" };
    if (last.isDirect) return { delivery: "push, since the daemon shares this machine's loopback" };
    const why = "the daemon does not share this machine's loopback";
    const obstacle = relay.obstacleOn(last.engine);
    if (obstacle)
      return { delivery: `export, since ${why}; ${obstacle}`, relayFailure: relay.failureOn(last.engine) };
    const idle = relay.isRunning ? '' : '; the relay starts when a build needs it';
    return { delivery: `push through a relay, since ${why}${idle}` };
  }

  /** Probes the route, so that the first build need not wait for that. It puts nothing on the daemon. */
  async prepare(engine: Engine): Promise<void> {
    this.last = engine.isPodman ? { engine, isDirect: false } : undefined;
    await this.parts.relay.movedTo(engine);
    if (this.parts.settings.docker.transfer !== 'export' && !engine.isPodman)
      await this.sharesLoopback(engine);
  }

  /**
   * Whether the daemon can push to us now. It starts the relay if one is needed, so only a delivery may call it. With
   * `patience`, a slow probe or relay is waited for that long.
   */
  async open(engine: Engine, patience?: number): Promise<boolean> {
    const { open, early } = this.probeOf(engine);
    const isDirect = await (patience ? open : Promise.race([open, early]));
    if (isDirect !== false || engine.isPodman) return isDirect === true;
    // If the last try failed, the next is likely to, and no build waits for it.
    const wait = patience ?? (this.parts.relay.obstacleOn(engine) ? 0 : this.parts.timeouts.relayStart);
    return typeof (await within(wait, this.parts.relay.hostFor(engine))) === 'string';
  }

  sharesLoopback(engine: Engine): Promise<boolean> {
    return this.probeOf(engine).open;
  }

  obstacleOn(engine: Engine): string {
    return this.parts.relay.obstacleOn(engine) ?? 'the relay is not running';
  }

  get isRelayed(): boolean {
    return this.last?.isDirect === false;
  }

  /** Whether the daemon is on this machine or in its VM, so that sending layers back to it is cheap. */
  isNear(engine: Engine): boolean {
    return !this.isRelayed || isOnThisMachine(engine.address);
  }

  /** Whether the daemon's loopback has the proxy's port. In a VM, nothing may listen there, or some other registry. */
  private probeOf(engine: Engine): LoopbackProbe {
    const { settings, timeouts, port, relay, expectedPushes, log } = this.parts;
    const known = this.probes.get(engine);
    if (known && known.validUntil >= Date.now()) return known;
    const open = expectedPushes.probe(engine, port.loopbackHost);
    const probe = { open, early: within(timeouts.daemonProbe, open), validUntil: Infinity };
    this.probes.set(engine, probe);
    void open.then((isDirect) => {
      this.last = { engine, isDirect };
      if (isDirect) return;
      const isStuck = settings.docker.transfer === 'push' && !relay.isRunning;
      probe.validUntil = Date.now() + (isStuck ? 1000 : timeouts.probeAgain);
      const host = port.loopbackHost ?? 'not listening there';
      log.info({ event: 'no-loopback' }, `the daemon cannot reach this proxy on loopback (${host})`);
    });
    return probe;
  }

  /** The delivery repository's name as the daemon must write it, and a function that runs a transfer to it. */
  async destinationFor(engine: Engine, transfer: Transfer): Promise<Destination> {
    const isDirect = await this.sharesLoopback(engine);
    const host = isDirect ? this.parts.port.loopbackHost : await this.parts.relay.hostFor(engine);
    if (!host) throw new Error(this.obstacleOn(engine));
    return {
      repository: `${host}/${DELIVERY_REPOSITORY}`,
      carry: (work) => (isDirect ? work(transfer) : this.parts.relay.carry(host, transfer, work)),
    };
  }
}
