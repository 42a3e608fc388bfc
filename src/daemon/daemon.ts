import { LATE, within } from '../async/deadline.js';
import { codeOf, messageOf } from '../async/failure.js';
import { SingleFlight } from '../async/single-flight.js';
import { limits } from '../config/limits.js';
import type { ImageName } from '../oci/reference.js';
import { Engine } from './engine.js';
import { ImageFinder } from './image-finder.js';
import type { LocalImage } from './images.js';
import { type DaemonAddress, daemonAddresses, type DockerEnvironment } from './locate.js';

export type DaemonAnswer =
  | { state: 'has'; image: LocalImage }
  | { state: 'lacks' }
  | { state: 'down'; cause: string }
  | { state: 'silent'; cause: string };

/** Nothing listens where the daemon should be. */
export class DaemonDown extends Error {}

const isAbsence = (error: unknown): boolean => ['ENOENT', 'ECONNREFUSED'].includes(codeOf(error) ?? '');

/** The user's Docker daemon, wherever it is now and whether or not it runs. */
export class Daemon {
  /** The last question went unanswered. */
  hung = false;
  readonly images = new ImageFinder();
  private current?: { key: string; engine: Engine };
  /** Among the usual sockets, the one that answered. Another engine's images are no stand-in for its own. */
  private chosen?: string;
  private readonly connecting = new SingleFlight<Engine>();

  constructor(
    private readonly host: string | undefined,
    private readonly environment: DockerEnvironment,
  ) {}

  get enabled(): boolean {
    return this.host !== 'none';
  }

  /** The engine that was reached last, without asking again. */
  get known(): Engine | undefined {
    return this.current?.engine;
  }

  /** Looks the address up every time, so that `docker context use` takes effect at once. */
  async engine(): Promise<Engine> {
    if (!this.enabled) throw new DaemonDown('docker.host is none');
    const addresses = daemonAddresses(this.host, this.environment);
    const key = addresses.map(({ url }) => url).join();
    if (this.current?.key === key) return this.current.engine;
    return this.connecting.run(key, async () => {
      const earlier = addresses.filter(({ url }) => url === this.chosen);
      const engine = await this.connectToFirst(earlier.length > 0 ? earlier : addresses);
      this.chosen = engine.address.url;
      this.current = { key, engine };
      return engine;
    });
  }

  private async connectToFirst(addresses: DaemonAddress[]): Promise<Engine> {
    let failure: Error | undefined;
    for (const address of addresses) {
      try {
        return await Engine.connect(address);
      } catch (cause) {
        if (isAbsence(cause)) continue;
        const fix = codeOf(cause) === 'EACCES' ? '; add this user to the docker group' : '';
        failure ??= new Error(`${address.url}: ${messageOf(cause)}${fix}`, { cause });
      }
    }
    throw (
      failure ??
      new DaemonDown(`nothing listens at ${addresses.length > 1 ? 'the usual sockets' : addresses[0]?.url}`)
    );
  }

  /** What we learnt of an engine ends with it: it may come back with another image store. */
  forget(engine: Engine): void {
    if (this.current?.engine === engine) this.current = undefined;
  }

  /** Asks now. No answer is ever shared or remembered: that is how a pull would get a stale image. */
  async ask(image: ImageName, patience: () => Promise<number>): Promise<DaemonAnswer> {
    if (!this.enabled) return { state: 'lacks' };
    const asking = this.find(image);
    let answer = await within(limits.daemonGlance, asking);
    if (answer === LATE) {
      this.hung = true;
      const waited = await patience();
      if (waited > limits.daemonGlance) answer = await within(waited - limits.daemonGlance, asking);
      if (answer === LATE) return { state: 'silent', cause: `no answer in ${Math.round(waited / 1000)} s` };
    }
    return answer;
  }

  private async find(name: ImageName): Promise<DaemonAnswer> {
    try {
      const image = await this.images.find(await this.engine(), name);
      this.hung = false;
      return image ? { state: 'has', image } : { state: 'lacks' };
    } catch (error) {
      if (error instanceof DaemonDown) return { state: 'down', cause: error.message };
      if (isAbsence(error)) return { state: 'down', cause: `nothing listens at ${this.chosen}` };
      return { state: 'silent', cause: messageOf(error) };
    }
  }

  /** Whether a request from this machine is the daemon's own pull or push. */
  async sent(userAgent: string, throughProxy: boolean): Promise<boolean> {
    const engine = this.known;
    if (!engine || !userAgent.startsWith(`docker/${engine.version} `)) return false;
    return !throughProxy || (await engine.info().catch(() => undefined))?.proxied === true;
  }

  close(): void {
    this.known?.close();
  }
}
