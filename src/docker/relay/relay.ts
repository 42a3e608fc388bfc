import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { messageOf } from '../../base/errors.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Activity } from '../../base/status/activity.js';
import type { Log } from '../../base/status/log.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Engine } from '../daemon/engine-api.js';
import { isOnThisMachine } from '../daemon/locate.js';
import type { Transfer } from '../daemon/transfers.js';
import { RelayCallback } from './callback.js';
import { pullIfAbsent, type RelayContainer, startRelay, sweepRelays } from './container.js';
import type { RelayHandler } from './stdio-channel.js';

/** Below the ports that Linux hands out by itself, and below Kubernetes's node ports. */
const PORTS = { first: 20_000, count: 10_000, tries: 3 };
const CHECK_EVERY = 250;

type Probe = (engine: Engine, host: string) => Promise<boolean>;

/**
 * Runs a relay while a daemon in a VM or on another host has builds to deliver. Such a daemon pushes without TLS only
 * to its own loopback, where the proxy's port is not. The relay is a container that listens there, and hands the
 * requests to the proxy.
 */
export class Relay {
  /** Answers the requests that come through the relay. It is set once the registry API exists. */
  handler?: RelayHandler;
  /** The proxy's port, for `RelayCallback`. It stays unset if that port speaks TLS. */
  proxyPort?: number;
  callback?: RelayCallback;
  private running?: RelayContainer & { engine: Engine; image: string; callbackHost?: string };
  private starting?: Promise<void>;
  private failed?: { engine: Engine; image: string; time: number; cause: string };
  /** The relay's image, if we had to pull it. It is removed again when the proxy moves to another daemon. */
  private pulled?: { engine: Engine; image: string };
  private transfers = 0;
  private idleTimer?: NodeJS.Timeout;
  private closed = false;
  private readonly oneAtATime = pLimit(1);

  constructor(
    private readonly settings: Pick<Settings, 'docker'>,
    private readonly owner: string,
    private readonly probe: Probe,
    private readonly parts: { timeouts: Timeouts; activity: Activity; log: Log },
  ) {}

  get isRunning(): boolean {
    return this.running?.closed === false;
  }

  /** Why the last start on this daemon failed. */
  failureOn(engine: Engine): string | undefined {
    const { failed, settings } = this;
    return failed?.engine === engine && failed.image === settings.docker.relayImage
      ? failed.cause
      : undefined;
  }

  /** Why no relay can run on this daemon, as far as that is known. */
  obstacleOn(engine: Engine): string | undefined {
    const cause =
      this.settings.docker.relayImage === 'none' ? 'docker.relayImage is none' : this.failureOn(engine);
    return cause && `no relay: ${cause}`;
  }

  private runningHost(engine: Engine): string | undefined {
    const { running } = this;
    const isWanted = running?.engine === engine && running.image === this.settings.docker.relayImage;
    return isWanted && !running.closed ? (running.callbackHost ?? running.host) : undefined;
  }

  /** The address for the daemon to push to. It starts the relay if need be, and gives undefined if that can't run. */
  async hostFor(engine: Engine): Promise<string | undefined> {
    const { handler, failed, settings } = this;
    const image = settings.docker.relayImage;
    const isHopeless =
      image === 'none' ||
      (this.obstacleOn(engine) && Date.now() < failed!.time + this.parts.timeouts.relayRetry);
    if (!this.runningHost(engine) && handler && !isHopeless && !this.closed && !engine.isRetired)
      await (this.starting ??= this.start(engine, image, handler).finally(() => (this.starting = undefined)));
    this.stopLater();
    return this.runningHost(engine);
  }

  private async start(engine: Engine, image: string, handler: RelayHandler): Promise<void> {
    const { timeouts, activity, log } = this.parts;
    await this.stop();
    try {
      if (await pullIfAbsent(engine, image)) this.pulled = { engine, image };
      const relay = Object.assign(await this.listenSomewhere(engine, image, handler), { engine, image });
      [this.running, this.failed] = [relay, undefined];
      const text = `started the container ${relay.name}, since a delivery needs a relay on the daemon's own ${relay.host}`;
      const undo = `it stops after ${timeouts.relayIdle / 1000} s without one; to never start it, set docker.relayImage: none`;
      log.info({ event: 'relay' }, `${text}; ${undo}`);
      activity.acted({ cluster: 'Docker', text, undo });
      // The delivery need not wait for the faster way, which can take seconds to find.
      this.callBack(engine, relay, handler).then(
        (host) => (this.running === relay ? (this.running.callbackHost = host) : undefined),
        () => undefined,
      );
    } catch (error) {
      this.failed = { engine, image, time: Date.now(), cause: messageOf(error) };
      log.info(
        { event: 'no-relay' },
        `each build is exported whole, since there is ${this.obstacleOn(engine)}`,
      );
    }
  }

  private stopLater(): void {
    clearTimeout(this.idleTimer);
    const delay = this.running?.engine.isRetired ? 0 : this.parts.timeouts.relayIdle;
    this.idleTimer = setTimeout(() => void this.stopIfIdle(), delay).unref();
  }

  async stopIfIdle(): Promise<void> {
    if (this.transfers === 0 && !this.starting) await this.stop();
  }

  private async stop(): Promise<void> {
    const { running } = this;
    this.running = undefined;
    this.callback?.close();
    await running?.remove();
  }

  /** Removes the relays that a crash has left. One that is starting does that itself. */
  async sweep(engine: Engine): Promise<void> {
    if (!this.starting && !this.running) await sweepRelays(engine, this.owner);
  }

  /** Called when the proxy has connected to a daemon. It takes away what the relay has left on any other. */
  async movedTo(engine: Engine): Promise<void> {
    if (this.running?.engine !== engine) await this.stopIfIdle();
    const { pulled } = this;
    if (!pulled || pulled.engine.address.url === engine.address.url) return;
    this.pulled = undefined;
    // Without `force`, so that it stays if the user has begun to use it.
    await pulled.engine.json({ method: 'DELETE', path: `/images/${pulled.image}` }).catch(() => undefined);
  }

  /**
   * Sets up a `RelayCallback` for the containerd store, whose pushes open many connections that `docker attach` can
   * carry only one at a time. A daemon on another host gets none, since its layers would cross the network
   * unencrypted.
   */
  private async callBack(
    engine: Engine,
    { container, port }: RelayContainer,
    handler: RelayHandler,
  ): Promise<string | undefined> {
    if (!this.proxyPort || !isOnThisMachine(engine.address) || !(await engine.info()).containerdStore)
      return undefined;
    this.callback = new RelayCallback(handler, this.parts.timeouts);
    const host = `127.0.0.1:${port + 1}`;
    const isOpen = async (): Promise<boolean> =>
      (await this.probe(engine, host)) || (await sleep(500), this.probe(engine, host));
    if (!(await this.callback.open(container, port + 1, this.proxyPort)) || !(await isOpen()))
      return undefined;
    this.parts.log.info(
      { event: 'relay-callback' },
      `the relay also connects back to this proxy, from the daemon's ${host}`,
    );
    return host;
  }

  /**
   * Starts the relay on a free port. It tries the same port first on every run, since the classic store remembers by
   * address which layers it has pushed.
   */
  private async listenSomewhere(
    engine: Engine,
    image: string,
    handler: RelayHandler,
  ): Promise<RelayContainer> {
    for (let attempt = 0; ; attempt++) {
      const port = PORTS.first + ((Number.parseInt(this.owner, 16) + attempt * 997) % PORTS.count);
      const relay = await startRelay(engine, { image, owner: this.owner, port, handler });
      for (const pause of [0, 100, 500, 2000]) {
        await sleep(pause);
        if (relay.closed || this.closed) break;
        if (await this.probe(engine, relay.host)) return relay;
      }
      await relay.remove();
      const complaint = relay.channel.complaint.trim();
      if (!/in use/.test(complaint) || attempt + 1 === PORTS.tries)
        throw new Error(complaint || "the daemon does not reach a container on its host's network");
    }
  }

  /**
   * Runs a push through the relay. If the push fails, the relay is removed, since it may be stuck in the middle of
   * a request.
   */
  carry<T>(host: string, transfer: Transfer, push: (transfer: Transfer) => Promise<T>): Promise<T> {
    const inTurn = host === this.running?.callbackHost ? (work: () => Promise<T>) => work() : this.oneAtATime;
    this.transfers++;
    return inTurn(async () => {
      const relay = this.running;
      if (!relay || relay.closed) throw new Error('the relay has stopped');
      const stalled = new AbortController();
      let [lastRequest, quietFor] = [relay.channel.requests, 0];
      const watchdog = setInterval(() => {
        const { requests, isServing } = relay.channel;
        const isQuiet = host === relay.host && !isServing && requests === lastRequest;
        [lastRequest, quietFor] = [requests, isQuiet ? quietFor + CHECK_EVERY : 0];
        if (relay.closed || quietFor > this.parts.timeouts.relayStall) stalled.abort();
      }, CHECK_EVERY);
      try {
        return await push({ ...transfer, signal: AbortSignal.any([transfer.signal, stalled.signal]) });
      } catch (error) {
        await relay.remove();
        throw error;
      } finally {
        clearInterval(watchdog);
      }
    }).finally(() => {
      this.transfers--;
      this.stopLater();
    });
  }

  get isBusy(): boolean {
    return this.oneAtATime.activeCount > 0;
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.idleTimer);
    await this.starting;
    await this.stop();
  }
}
