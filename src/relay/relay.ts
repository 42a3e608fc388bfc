import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { Engine } from '../daemon/engine-api.js';
import type { Transfer } from '../daemon/transfers.js';
import { messageOf } from '../errors.js';
import type { Settings } from '../settings/settings.js';
import type { Log } from '../status/log.js';
import { RelayCallback } from './callback.js';
import { type RelayContainer, startRelay } from './container.js';
import type { RelayHandler } from './stdio-channel.js';

/** Below the ports that Linux hands out by itself, and below Kubernetes's node ports. */
const PORTS = { first: 20_000, count: 10_000, tries: 3 };
const RETRY_AFTER = { failure: 10 * 60_000, loss: 1000 };
/** A push sends its next request at once. If none comes for this long, the relay is stuck on some other connection. */
const STALL = 15_000;
const CHECK_EVERY = 250;

type Probe = (engine: Engine, host: string) => Promise<boolean>;

/**
 * Keeps a relay running for a daemon in a VM or on another host. Such a daemon pushes without TLS only to its own
 * loopback, where the proxy's port is not. The relay is a container that listens there, and hands the requests to
 * the proxy.
 */
export class Relay {
  /** Why no relay is running, for `status` and error messages. */
  obstacle = 'the relay is starting';
  /** Answers the requests that come through the relay. It is set once the registry API exists. */
  handler?: RelayHandler;
  /** The proxy's port, for `RelayCallback`. It stays unset if that port speaks TLS. */
  proxyPort?: number;
  callback?: RelayCallback;
  private running?: RelayContainer & { engine: Engine; image: string; callbackHost?: string };
  private starting?: Promise<void>;
  private failed?: { engine: Engine; image: string; time: number };
  private closed = false;
  private readonly oneAtATime = pLimit(1);

  constructor(
    private readonly settings: Pick<Settings, 'docker'>,
    private readonly owner: string,
    private readonly probe: Probe,
    private readonly log: Log,
  ) {}

  get isReady(): boolean {
    return this.running?.closed === false;
  }

  /** The address for the daemon to push to, if the relay is ready. If it is not, this starts it and returns at once. */
  hostFor(engine: Engine): string | undefined {
    const { running, failed } = this;
    const image = this.settings.docker.relayImage;
    if (running?.engine === engine && running.image === image && !running.closed)
      return running.callbackHost ?? running.host;
    const failedLately =
      failed?.engine === engine && failed.image === image && Date.now() < failed.time + RETRY_AFTER.failure;
    if (!failedLately && !this.closed && this.handler)
      this.starting ??= this.start(engine, image, this.handler).finally(() => (this.starting = undefined));
    return undefined;
  }

  async whenStarted(engine: Engine): Promise<string | undefined> {
    return this.hostFor(engine) ?? (await this.starting, this.hostFor(engine));
  }

  private async start(engine: Engine, image: string, handler: RelayHandler): Promise<void> {
    await this.running?.remove();
    this.running = undefined;
    try {
      if (image === 'none') throw new Error('docker.relayImage is none');
      this.obstacle = 'the relay is starting';
      const relay = await this.listenSomewhere(engine, image, handler);
      this.running = Object.assign(relay, { engine, image });
      this.log.info({ event: 'relay' }, `the daemon pushes through a relay on its own ${relay.host}`);
      relay.channel.onClose = () => {
        this.obstacle = 'the relay has stopped';
        setTimeout(() => void this.replace(relay, engine), RETRY_AFTER.loss).unref();
      };
      this.running.callbackHost = await this.callBack(engine, relay, handler).catch(() => undefined);
    } catch (error) {
      this.failed = { engine, image, time: Date.now() };
      this.obstacle = `no relay: ${messageOf(error)}`;
      this.log.info(`each build is exported whole, since there is ${this.obstacle}`);
    }
  }

  /**
   * A daemon that is shutting down stops the relay, but still serves the connections that it has. A container that
   * is started then can be left half mounted. So the relay is replaced only if the daemon takes a new connection.
   */
  private async replace(stopped: RelayContainer, engine: Engine): Promise<void> {
    const fresh = await Engine.connect(engine.address).catch(() => undefined);
    fresh?.close();
    if (fresh && this.running === stopped) this.hostFor(engine);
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
    if (
      !this.proxyPort ||
      !/^(unix|npipe):/.test(engine.address.url) ||
      !(await engine.info()).containerdStore
    )
      return undefined;
    this.callback?.close();
    this.callback = new RelayCallback(handler);
    const host = `127.0.0.1:${port + 1}`;
    const isOpen = async (): Promise<boolean> =>
      (await this.probe(engine, host)) || (await sleep(500), this.probe(engine, host));
    if (!(await this.callback.open(container, port + 1, this.proxyPort)) || !(await isOpen()))
      return undefined;
    this.log.info(`the relay also connects back to this proxy, from the daemon's ${host}`);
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
   * Runs a push through the relay. If the push fails, the relay is replaced, since it may be stuck in the middle of
   * a request.
   */
  carry<T>(host: string, transfer: Transfer, push: (transfer: Transfer) => Promise<T>): Promise<T> {
    const inTurn = host === this.running?.callbackHost ? (work: () => Promise<T>) => work() : this.oneAtATime;
    return inTurn(async () => {
      const relay = this.running;
      if (!relay || relay.closed) throw new Error('the relay has stopped');
      const stalled = new AbortController();
      let [lastRequest, quietFor] = [relay.channel.requests, 0];
      const watchdog = setInterval(() => {
        const { requests, isServing } = relay.channel;
        const isQuiet = host === relay.host && !isServing && requests === lastRequest;
        [lastRequest, quietFor] = [requests, isQuiet ? quietFor + CHECK_EVERY : 0];
        if (relay.closed || quietFor > STALL) stalled.abort();
      }, CHECK_EVERY);
      try {
        return await push({ ...transfer, signal: AbortSignal.any([transfer.signal, stalled.signal]) });
      } catch (error) {
        await relay.remove();
        throw error;
      } finally {
        clearInterval(watchdog);
      }
    });
  }

  get isBusy(): boolean {
    return this.oneAtATime.activeCount > 0;
  }

  async close(): Promise<void> {
    this.closed = true;
    this.callback?.close();
    await (this.running?.remove() ?? this.starting);
  }
}
