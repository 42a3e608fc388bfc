import { homedir } from 'node:os';
import { LATE, type Progress, within } from '../../base/async/deadline.js';
import { Emitter } from '../../base/async/emitter.js';
import { Health } from '../../base/async/health.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { codeOf, messageOf, orUndefined } from '../../base/errors.js';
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
  readonly images = new ImageFinder();
  private readonly health = new Health();
  private current?: { key: string; engine: Engine };
  /**
   * Among the usual sockets, the one that answered first. We stay with it, because another engine on this machine
   * has other images.
   */
  private chosen?: Engine;
  private readonly queue: Progress = () => this.known?.queue();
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

  /** It did not answer the last question in time. */
  get hangs(): boolean {
    return this.health.isTroubled;
  }

  /** Also while it is down. */
  get isPodman(): boolean {
    return this.chosen?.isPodman ?? false;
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
    // If the context does not exist, the docker CLI says so itself.
    const addresses = orUndefined(() => this.cliAddresses()) ?? [];
    return addresses.some(({ url }) => url === own) ? undefined : addresses[0];
  }

  private async connect(addresses: DaemonAddress[]): Promise<Engine> {
    const key = addresses.map(({ url }) => url).join();
    if (this.current?.key === key) return this.current.engine;
    return this.connecting.run(key, async () => {
      const earlier = addresses.filter(({ url }) => url === this.chosen?.address.url);
      const engine = await this.connectToFirst(earlier.length > 0 ? earlier : addresses);
      this.known?.retire();
      this.chosen = engine;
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
   * stale image. A slow daemon is waited for only briefly, unless `patience` gives a longer time.
   */
  async ask(name: ImageName, patience?: () => Promise<number>, spelling?: string): Promise<DaemonAnswer> {
    if (!this.enabled) return { state: 'lacks' };
    return this.inquire(patience, async (engine): Promise<DaemonAnswer> => {
      const image = await this.images.find(engine, name, spelling);
      return image ? { state: 'has', image } : { state: 'lacks' };
    });
  }

  /** Lists the daemon's tags in a repository. `state: 'lacks'` is its answer for every tag that is not listed. */
  async tagsIn(repository: Repository): Promise<{ state: 'lacks'; tags: string[] } | Unanswered> {
    if (!this.enabled) return { state: 'lacks', tags: [] };
    return this.inquire(undefined, async (engine) => ({
      state: 'lacks' as const,
      tags: (await namesIn(engine, repository)).map(({ reference }) => reference),
    }));
  }

  /**
   * For a question that the caller can do without: it gives undefined if the answer fails or is late. While the daemon
   * hangs, the wait is `ifHanging`, and without that it is not asked.
   */
  async glance<T>(
    question: (engine: Engine) => Promise<T>,
    patience: number,
    ifHanging = 0,
  ): Promise<T | undefined> {
    const wait = this.hangs ? ifHanging : patience;
    if (!this.enabled || wait === 0) return undefined;
    const asking = this.engine()
      .then(question)
      .catch(() => undefined);
    // To miss a shorter limit than a pull's is no sign of trouble.
    const answer = await (wait < this.timeouts.daemonGlance
      ? within(wait, asking)
      : this.health.within(wait, asking, this.queue));
    return answer === LATE ? undefined : answer;
  }

  private async inquire<T>(
    patience: (() => Promise<number>) | undefined,
    question: (engine: Engine) => Promise<T>,
  ): Promise<T | Unanswered> {
    const asking = this.engine()
      .then(question)
      .then(
        (answer) => (this.health.note('answered'), answer),
        (error: unknown) => this.unanswered(error),
      );
    const { daemonGlance } = this.timeouts;
    let answer = await this.health.within(daemonGlance, asking, this.queue);
    if (answer === LATE) {
      const waited = Math.max(daemonGlance, (await patience?.()) ?? 0);
      if (waited > daemonGlance) answer = await within(waited - daemonGlance, asking, this.queue);
      if (answer === LATE) return { state: 'silent', cause: `no answer in ${Math.round(waited / 1000)} s` };
    }
    return answer;
  }

  private unanswered(error: unknown): Unanswered {
    if (error instanceof DaemonDown) return { state: 'down', cause: error.message };
    if (isAbsence(error)) return { state: 'down', cause: `nothing listens at ${this.chosen?.address.url}` };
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
