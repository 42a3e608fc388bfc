import { lookup } from 'node:dns/promises';
import { LATE, unlessStalled } from '../async/deadline.js';
import { codeOf, messageOf } from '../async/failure.js';
import { SingleFlight } from '../async/single-flight.js';
import { ownAddresses } from '../config/addresses.js';
import { limits } from '../config/limits.js';
import { hostnameOf, type ImageName, type Repository } from '../oci/reference.js';
import { Engine } from './engine.js';
import { ImageFinder } from './image-finder.js';
import type { LocalImage } from './images.js';
import { type DaemonAddress, daemonAddresses, type DockerEnvironment } from './locate.js';
import { namesIn } from './names.js';

type Unanswered = { state: 'down'; cause: string } | { state: 'silent'; cause: string };
export type DaemonAnswer = { state: 'has'; image: LocalImage } | { state: 'lacks' } | Unanswered;

export interface DaemonProfile {
  version: string;
  /** It sends its registry traffic through some proxy. */
  proxied: boolean;
  /** It has `registry-mirrors`. */
  mirrored: boolean;
  /** Where its requests can come from, beside loopback. */
  addresses: string[];
}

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
  async ask(name: ImageName, patience: () => Promise<number>, spelling?: string): Promise<DaemonAnswer> {
    if (!this.enabled) return { state: 'lacks' };
    return this.inquire(patience, async (engine): Promise<DaemonAnswer> => {
      const image = await this.images.find(engine, name, spelling);
      return image ? { state: 'has', image } : { state: 'lacks' };
    });
  }

  /** Its tags in a repository. It lacks all others. */
  async tagsIn(repository: Repository): Promise<{ state: 'lacks'; tags: string[] } | Unanswered> {
    if (!this.enabled) return { state: 'lacks', tags: [] };
    return this.inquire(
      () => Promise.resolve(0),
      async (engine) => ({
        state: 'lacks' as const,
        tags: (await namesIn(engine, repository)).map(({ reference }) => reference),
      }),
    );
  }

  private async inquire<T>(
    patience: () => Promise<number>,
    question: (engine: Engine) => Promise<T>,
  ): Promise<T | Unanswered> {
    const asking = this.engine()
      .then(question)
      .then(
        (answer) => ((this.hung = false), answer),
        (error: unknown) => this.unanswered(error),
      );
    let answer = await unlessStalled(limits.daemonGlance, asking);
    if (answer === LATE) {
      this.hung = true;
      const waited = Math.max(limits.daemonGlance, await patience());
      if (waited > limits.daemonGlance) answer = await unlessStalled(waited - limits.daemonGlance, asking);
      if (answer === LATE) return { state: 'silent', cause: `no answer in ${Math.round(waited / 1000)} s` };
    }
    return answer;
  }

  private unanswered(error: unknown): Unanswered {
    if (error instanceof DaemonDown) return { state: 'down', cause: error.message };
    if (isAbsence(error)) return { state: 'down', cause: `nothing listens at ${this.chosen}` };
    return { state: 'silent', cause: messageOf(error) };
  }

  /** What it takes to know the daemon's own requests. Nothing, if it can't be asked just now. */
  async profile(): Promise<DaemonProfile | undefined> {
    const describe = async (engine: Engine): Promise<DaemonProfile> => {
      const remote = /^(tcp|ssh):/.test(engine.address.url)
        ? hostnameOf(new URL(engine.address.url).host)
        : undefined;
      const theirs = remote ? await lookup(remote, { all: true }).catch(() => []) : [];
      const addresses = [...ownAddresses(), ...theirs.map(({ address }) => address)];
      const { proxied, mirrors } = await engine.info();
      return { version: engine.version, proxied, mirrored: mirrors.length > 0, addresses };
    };
    const profile = await unlessStalled(
      limits.daemonGlance,
      this.engine()
        .then(describe)
        .catch(() => undefined),
    );
    return profile === LATE ? undefined : profile;
  }

  close(): void {
    this.known?.close();
  }
}
