import type { Socket } from 'node:net';
import type { Context } from '../../base/context.js';
import { messageOf } from '../../base/errors.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Engine } from '../daemon/engine-api.js';
import type { Transfer } from '../daemon/transfers.js';
import { othersRun, pullIfAbsent, sweepRelays } from './container.js';
import { type RelayParts, RunningRelay } from './running-relay.js';

interface Parts extends RelayParts, Pick<Context, 'port' | 'activity'> {
  settings: Pick<Settings, 'docker' | 'tls'>;
}

/**
 * Decides when a relay runs: while a daemon in a VM or on another host is in use for builds. Such a daemon pushes
 * without TLS only to its own loopback, where the proxy's port is not. The relay is a container that listens there, and
 * hands the requests to the proxy.
 */
export class Relay {
  private running?: RunningRelay;
  private starting?: Promise<void>;
  private failed?: { engine: Engine; image: string; time: number; cause: string };
  /** The relay's image, if we had to pull it. It is removed again when the proxy moves to another daemon. */
  private pulled?: { engine: Engine; image: string };
  private transfers = 0;
  private idleTimer?: NodeJS.Timeout;
  private readonly closed = new AbortController();

  constructor(private readonly parts: Parts) {}

  private get image(): string {
    return this.parts.settings.docker.relayImage;
  }

  get isRunning(): boolean {
    return this.running?.isOpen ?? false;
  }

  /** A push would have to wait for another. */
  get isBusy(): boolean {
    return this.running?.isBusy ?? false;
  }

  /** Why the last start on this daemon failed. */
  failureOn(engine: Engine): string | undefined {
    return this.failed?.engine === engine && this.failed.image === this.image ? this.failed.cause : undefined;
  }

  /** Why no relay can run on this daemon, as far as that is known. */
  obstacleOn(engine: Engine): string | undefined {
    const cause = this.image === 'none' ? 'docker.relayImage is none' : this.failureOn(engine);
    return cause && `no relay: ${cause}`;
  }

  /** The address for the daemon to push to. It starts the relay if need be, and gives undefined if that can't run. */
  async hostFor(engine: Engine): Promise<string | undefined> {
    const { port, timeouts } = this.parts;
    const isHopeless =
      this.image === 'none' ||
      (this.failureOn(engine) && Date.now() < this.failed!.time + timeouts.relayRetry);
    const isServing = port.addresses.length > 0 && !this.closed.signal.aborted;
    if (!this.runningHost(engine) && !isHopeless && isServing && !engine.isRetired)
      await (this.starting ??= this.start(engine, this.image).finally(() => (this.starting = undefined)));
    this.stopLater();
    return this.runningHost(engine);
  }

  /** Runs a push to an address that `hostFor` gave. */
  async carry<T>(host: string, transfer: Transfer, push: (transfer: Transfer) => Promise<T>): Promise<T> {
    if (!this.running) throw new Error('the relay has stopped');
    this.transfers++;
    return this.running.carry(host, transfer, push).finally(() => {
      this.transfers--;
      this.stopLater();
    });
  }

  /** Takes over a CONNECT that comes from the relay. Gives false for any other. */
  accept(target: string, socket: Socket): boolean {
    return this.running?.callback.accept(target, socket) ?? false;
  }

  /** Called when the proxy has connected to a daemon. It takes away what a crash left there, and what is on any other. */
  async movedTo(engine: Engine): Promise<void> {
    if (this.running?.engine !== engine) await this.stopIfIdle();
    const { pulled } = this;
    if (pulled && pulled.engine.address.url !== engine.address.url) {
      this.pulled = undefined;
      // Without `force`, so that it stays if the user has begun to use it.
      await pulled.engine.json({ method: 'DELETE', path: `/images/${pulled.image}` }).catch(() => undefined);
    }
    // One that is starting sweeps by itself.
    if (!this.starting && !this.running) await sweepRelays(engine, this.parts.owner);
  }

  async stopIfIdle(): Promise<void> {
    if (this.transfers === 0 && !this.starting) await this.stop();
  }

  async close(): Promise<void> {
    this.closed.abort();
    clearTimeout(this.idleTimer);
    await this.starting;
    await this.stop();
  }

  private runningHost(engine: Engine): string | undefined {
    const { running } = this;
    return running?.isOpen && running.engine === engine && running.image === this.image
      ? running.host
      : undefined;
  }

  private async start(engine: Engine, image: string): Promise<void> {
    const { settings, port, timeouts, activity, log } = this.parts;
    await this.stop();
    try {
      if (await pullIfAbsent(engine, image)) this.pulled = { engine, image };
      const relay = await RunningRelay.start(engine, image, this.parts, this.closed.signal);
      [this.running, this.failed] = [relay, undefined];
      const text = `started the container ${relay.name}, since a delivery needs a relay on the daemon's own ${relay.host}`;
      const undo = `it stops ${timeouts.relayIdle / 1000} s after the last one, or up to ${timeouts.relayKept / 3_600_000} h after it while other containers run; to never start it, set docker.relayImage: none`;
      log.info({ event: 'relay' }, `${text}; ${undo}`);
      activity.acted({ cluster: 'Docker', text, undo });
      // The delivery need not wait for the faster way, which can take seconds to find.
      if (!settings.tls) relay.callBack(port.addresses[0]!.port).catch(() => undefined);
    } catch (error) {
      this.failed = { engine, image, time: Date.now(), cause: messageOf(error) };
      log.info(
        { event: 'no-relay' },
        `each build is exported whole, since there is ${this.obstacleOn(engine)}`,
      );
    }
  }

  /** It stays while other containers keep the VM awake anyway, so that an edit after a pause need not wait for it. */
  private stopLater(usedAt = Date.now()): void {
    const { relayIdle, relayKept } = this.parts.timeouts;
    const stopUnlessFree = async (): Promise<void> => {
      const { running } = this;
      const mayStay = running?.isOpen && !running.engine.isRetired && Date.now() < usedAt + relayKept;
      const stays = mayStay && (await othersRun(running.engine).catch(() => false));
      if (this.idleTimer !== timer || this.closed.signal.aborted) return;
      if (stays) this.stopLater(usedAt);
      else await this.stopIfIdle();
    };
    clearTimeout(this.idleTimer);
    const timer = setTimeout(() => void stopUnlessFree(), this.running?.engine.isRetired ? 0 : relayIdle);
    this.idleTimer = timer.unref();
  }

  private async stop(): Promise<void> {
    const { running } = this;
    this.running = undefined;
    running?.callback.close();
    await running?.remove();
  }
}
