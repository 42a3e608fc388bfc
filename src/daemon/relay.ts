import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { messageOf } from '../async/failure.js';
import type { Settings } from '../config/settings.js';
import type { Log } from '../status/log.js';
import type { Engine } from './engine.js';
import type { Transfer } from './push.js';
import { RelayCallback } from './relay-callback.js';
import type { RelayHandler } from './relay-channel.js';
import { type RelayContainer, startRelay } from './relay-container.js';

/** Below the ports that Linux hands out by itself, and below Kubernetes's node ports. */
const PORTS = { first: 20_000, count: 10_000, tries: 3 };
const RETRY_AFTER = { failure: 10 * 60_000, loss: 1000 };
/** A push sends its next request at once. One that doesn't is stuck behind some other connection. */
const STALL = 15_000;

type Probe = (engine: Engine, host: string) => Promise<boolean>;

/** Keeps a relay running beside a daemon whose loopback is not ours. */
export class Relay {
  /** Why there is none. */
  obstacle = 'the relay is starting';
  /** Set once the proxy serves. */
  handler?: RelayHandler;
  /** Where a VM may connect back to. Not set for a listener with TLS. */
  proxyPort?: number;
  callback?: RelayCallback;
  private running?: RelayContainer & { engine: Engine; image: string; callbackHost?: string };
  private starting?: Promise<void>;
  private failed?: { engine: Engine; image: string; time: number };
  private closed = false;
  private readonly oneAtATime = pLimit(1);

  constructor(
    private readonly settings: Settings,
    private readonly owner: string,
    private readonly probe: Probe,
    private readonly log: Log,
  ) {}

  get isReady(): boolean {
    return this.running?.closed === false;
  }

  /** Its address, if it is ready. If not, it is started, and nobody has to wait for that. */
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
        setTimeout(() => this.running === relay && this.hostFor(engine), RETRY_AFTER.loss).unref();
      };
      this.running.callbackHost = await this.callBack(engine, relay, handler).catch(() => undefined);
    } catch (error) {
      this.failed = { engine, image, time: Date.now() };
      this.obstacle = `no relay: ${messageOf(error)}`;
      this.log.info(`each build is exported whole, since there is ${this.obstacle}`);
    }
  }

  /**
   * The containerd store opens many connections for a push, which the Docker connection carries only in turn.
   * A daemon on another host keeps to that, since its layers would otherwise cross the network in clear.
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

  /** The port stays the same between runs, since the classic store remembers by address what it has pushed. */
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

  /** After a push that failed, the relay may be in the middle of a request, or have lost its way back. */
  carry<T>(host: string, transfer: Transfer, push: (transfer: Transfer) => Promise<T>): Promise<T> {
    const inTurn = host === this.running?.callbackHost ? (work: () => Promise<T>) => work() : this.oneAtATime;
    return inTurn(async () => {
      const relay = this.running;
      if (!relay || relay.closed) throw new Error('the relay has stopped');
      const [started, stalled] = [Date.now(), new AbortController()];
      const watchdog = setInterval(() => {
        const quietSince = host === relay.host ? relay.channel.quietSince : undefined;
        if (relay.closed || Date.now() - Math.max(started, quietSince ?? Infinity) > STALL) stalled.abort();
      }, 250);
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
