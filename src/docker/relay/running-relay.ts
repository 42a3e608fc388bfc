import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { Context } from '../../base/context.js';
import type { Engine } from '../daemon/engine-api.js';
import { isOnThisMachine } from '../daemon/locate.js';
import type { Transfer } from '../daemon/transfers.js';
import { RelayCallback } from './callback.js';
import { startContainer, type StartedContainer } from './container.js';
import { RelayChannel, type RelayHandler } from './stdio-channel.js';

/** Below the ports that Linux hands out by itself, and below Kubernetes's node ports. */
const PORTS = { first: 20_000, count: 10_000, tries: 3 };
const CHECK_EVERY = 250;

export interface RelayParts extends Pick<Context, 'timeouts' | 'log'> {
  /** Tells this proxy's relays from those of another on the same daemon. */
  owner: string;
  /** Answers the requests that come through a relay. */
  handler: RelayHandler;
  /** Whether an address on the daemon's side leads to this proxy. */
  probe: (engine: Engine, host: string) => Promise<boolean>;
}

/** One relay container, and the pushes that go through it. */
export class RunningRelay {
  readonly callback: RelayCallback;
  private readonly channel: RelayChannel;
  private readonly oneAtATime = pLimit(1);
  private callbackHost?: string;

  private constructor(
    readonly engine: Engine,
    readonly image: string,
    private readonly port: number,
    private readonly started: StartedContainer,
    private readonly parts: RelayParts,
  ) {
    this.channel = new RelayChannel(started.attachment, parts.handler);
    this.callback = new RelayCallback(parts.handler, parts.timeouts);
  }

  /**
   * Starts one on a free port. It tries the same port first on every run, since the classic store remembers by address
   * which layers it has pushed.
   */
  static async start(
    engine: Engine,
    image: string,
    parts: RelayParts,
    signal: AbortSignal,
  ): Promise<RunningRelay> {
    for (let attempt = 0; ; attempt++) {
      const port = PORTS.first + ((Number.parseInt(parts.owner, 16) + attempt * 997) % PORTS.count);
      const relay = new RunningRelay(
        engine,
        image,
        port,
        await startContainer(engine, image, parts.owner, port),
        parts,
      );
      for (const pause of [0, 100, 500, 2000]) {
        await sleep(pause);
        if (!relay.isOpen || signal.aborted) break;
        if (await parts.probe(engine, relay.host)) return relay;
      }
      await relay.remove();
      const complaint = relay.channel.complaint.trim();
      if (!/in use/.test(complaint) || attempt + 1 === PORTS.tries)
        throw new Error(complaint || "the daemon does not reach a container on its host's network");
    }
  }

  get name(): string {
    return this.started.name;
  }

  /** The best address to push to, as the daemon sees it. */
  get host(): string {
    return this.callbackHost ?? `127.0.0.1:${this.port}`;
  }

  get isOpen(): boolean {
    return !this.started.attachment.destroyed;
  }

  get isBusy(): boolean {
    return this.oneAtATime.activeCount > 0;
  }

  /**
   * Opens the callback for the containerd store, whose pushes open many connections that `docker attach` can carry only
   * one at a time. A daemon on another host gets none, since its layers would cross the network unencrypted.
   */
  async callBack(proxyPort: number): Promise<void> {
    const [{ engine }, { probe, log }] = [this, this.parts];
    if (!isOnThisMachine(engine.address) || !(await engine.info()).containerdStore) return;
    if (!(await this.callback.open(this.started.container, this.port + 1, proxyPort))) return;
    const host = `127.0.0.1:${this.port + 1}`;
    if (!(await probe(engine, host)) && !(await sleep(500).then(() => probe(engine, host)))) return;
    this.callbackHost = host;
    log.info(
      { event: 'relay-callback' },
      `the relay also connects back to this proxy, from the daemon's ${host}`,
    );
  }

  /** If the push fails, the relay is removed, since it may be stuck in the middle of a request. */
  carry<T>(host: string, transfer: Transfer, push: (transfer: Transfer) => Promise<T>): Promise<T> {
    const isAttached = host !== this.callbackHost;
    const watched = async (): Promise<T> => {
      if (!this.isOpen) throw new Error('the relay has stopped');
      const stalled = new AbortController();
      let [lastRequest, quietFor] = [this.channel.requests, 0];
      const watchdog = setInterval(() => {
        const { requests, isServing } = this.channel;
        const isQuiet = isAttached && !isServing && requests === lastRequest;
        [lastRequest, quietFor] = [requests, isQuiet ? quietFor + CHECK_EVERY : 0];
        if (!this.isOpen || quietFor > this.parts.timeouts.relayStall) stalled.abort();
      }, CHECK_EVERY);
      try {
        return await push({ ...transfer, signal: AbortSignal.any([transfer.signal, stalled.signal]) });
      } catch (error) {
        await this.remove();
        throw error;
      } finally {
        clearInterval(watchdog);
      }
    };
    return isAttached ? this.oneAtATime(watched) : watched();
  }

  remove(): Promise<void> {
    return this.started.remove();
  }
}
