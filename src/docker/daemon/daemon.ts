import { homedir } from 'node:os';
import { LATE, within } from '../../base/async/deadline.js';
import { Emitter } from '../../base/async/emitter.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { codeOf, messageOf } from '../../base/errors.js';
import type { ImageName, Repository } from '../../base/oci/reference.js';
import { DockerConfigFile } from '../../base/settings/docker-config.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { DaemonsInUse } from './daemons-in-use.js';
import { Engine } from './engine-api.js';
import { ImageFinder } from './images/finder.js';
import type { LocalImage } from './images/inspect.js';
import { namesIn } from './images/names.js';
import { type DaemonAddress, daemonAddresses, type DockerEnvironment, isFixed } from './locate.js';

type Unanswered = { state: 'down'; cause: string } | { state: 'silent'; cause: string };
export type DaemonAnswer = { state: 'has'; image: LocalImage } | { state: 'lacks' } | Unanswered;

/** Nothing listens where the daemon should be. */
export class DaemonDown extends Error {}

const isAbsence = (error: unknown): boolean => ['ENOENT', 'ECONNREFUSED'].includes(codeOf(error) ?? '');

interface Events {
  /** A new connection works. It is emitted before anyone gets to use that, so pulls may depend on it. */
  found: [Engine];
}

/** The user's Docker daemon, wherever it is now and whether or not it runs. `engine` gives a connection to it. */
export class Daemon extends Emitter<Events> {
  /** The daemon did not answer the last question in time. */
  hung = false;
  readonly images = new ImageFinder();
  private current?: { key: string; engine: Engine };
  /**
   * Among the usual sockets, the one that answered first. We stay with it, because another engine on this machine
   * has other images.
   */
  private chosen?: string;
  private readonly connecting = new SingleFlight<Engine>();

  constructor(
    private readonly host: string | undefined,
    private readonly environment: DockerEnvironment,
    readonly timeouts: Timeouts,
    private readonly inUse?: DaemonsInUse,
  ) {
    super();
  }

  get enabled(): boolean {
    return this.host !== 'none';
  }

  /** The last connection that worked, without checking that it still does. */
  get known(): Engine | undefined {
    return this.current?.engine;
  }

  /** Where the docker CLI would look. It is read every time, so that `docker context use` takes effect at once. */
  cliAddresses(): DaemonAddress[] {
    return daemonAddresses(this.host, this.environment);
  }

  /** The daemon that has wired clusters, while that runs: they must go on getting its builds. Otherwise the CLI's. */
  async engine(): Promise<Engine> {
    if (!this.enabled) throw new DaemonDown('docker.host is none');
    const kept = isFixed(this.host, this.environment) ? undefined : this.inUse?.withClusters;
    if (!kept) return this.connect(this.cliAddresses());
    if (this.known?.address.url === kept.url) return this.known;
    return this.connect([kept]).catch((error: unknown) => {
      if (!(error instanceof DaemonDown)) throw error;
      return this.connect(this.cliAddresses());
    });
  }

  /** The docker CLI's daemon, if the proxy is staying with another. */
  get passedOver(): DaemonAddress | undefined {
    const own = this.known?.address.url;
    if (!own || own !== this.inUse?.withClusters?.url) return undefined;
    try {
      const addresses = this.cliAddresses();
      return addresses.some(({ url }) => url === own) ? undefined : addresses[0];
    } catch {
      // The context does not exist, and the docker CLI says so itself.
      return undefined;
    }
  }

  private async connect(addresses: DaemonAddress[]): Promise<Engine> {
    const key = addresses.map(({ url }) => url).join();
    if (this.current?.key === key) return this.current.engine;
    return this.connecting.run(key, async () => {
      const earlier = addresses.filter(({ url }) => url === this.chosen);
      const engine = await this.connectToFirst(earlier.length > 0 ? earlier : addresses);
      this.known?.retire();
      this.chosen = engine.address.url;
      this.current = { key, engine };
      this.notify('found', engine);
      return engine;
    });
  }

  private async connectToFirst(addresses: DaemonAddress[]): Promise<Engine> {
    let failure: Error | undefined;
    for (const address of addresses) {
      try {
        return await Engine.connect(address, this.timeouts);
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

  /** Drops a connection with all that it has cached, since a daemon may restart with another version or image store. */
  forget(engine: Engine): void {
    if (this.current?.engine === engine) this.current = undefined;
    engine.retire();
  }

  /**
   * Asks which image a name has. The answer is never cached or shared between requests, as that could give a pull a
   * stale image.
   */
  async ask(name: ImageName, patience: () => Promise<number>, spelling?: string): Promise<DaemonAnswer> {
    if (!this.enabled) return { state: 'lacks' };
    return this.inquire(patience, async (engine): Promise<DaemonAnswer> => {
      const image = await this.images.find(engine, name, spelling);
      return image ? { state: 'has', image } : { state: 'lacks' };
    });
  }

  /** Lists the daemon's tags in a repository. `state: 'lacks'` is its answer for every tag that is not listed. */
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
    const { daemonGlance } = this.timeouts;
    let answer = await within(daemonGlance, asking);
    if (answer === LATE) {
      this.hung = true;
      const waited = Math.max(daemonGlance, await patience());
      if (waited > daemonGlance) answer = await within(waited - daemonGlance, asking);
      if (answer === LATE) return { state: 'silent', cause: `no answer in ${Math.round(waited / 1000)} s` };
    }
    return answer;
  }

  private unanswered(error: unknown): Unanswered {
    if (error instanceof DaemonDown) return { state: 'down', cause: error.message };
    if (isAbsence(error)) return { state: 'down', cause: `nothing listens at ${this.chosen}` };
    return { state: 'silent', cause: messageOf(error) };
  }

  close(): void {
    this.known?.close();
  }
}

/** The daemon at `host`, or without one the daemon that the docker CLI would use in this environment. */
export function daemonFor(host: string | undefined, timeouts: Timeouts, inUse?: DaemonsInUse): Daemon {
  const { env, platform } = process;
  return new Daemon(
    host,
    { env, platform, home: homedir(), config: new DockerConfigFile(env) },
    timeouts,
    inUse,
  );
}
