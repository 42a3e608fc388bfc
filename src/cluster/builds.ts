import { type Digest, isDigest } from '../oci/digest.js';
import { formatImageName, type ImageName } from '../oci/reference.js';

/** The image that a pull of a tag would get from the daemon. */
export interface Build {
  id: Digest;
  /** Every digest that stands for it. */
  digests: Digest[];
  /** The configs of its platforms, once it is delivered. Attestations don't change them. */
  configs: Digest[];
  /** When the tag came to it. */
  since: string;
}

/** What clusters need to know of the daemon's images. */
export interface BuildSource {
  /** The full names of all its tags. */
  names(): Promise<Set<string>>;
  find(image: ImageName): Promise<Build | undefined>;
  /** Does what a pull would wait for. Only `toRun` publishes, under `pushTo: upstream`. */
  deliver(image: ImageName, toRun: boolean): Promise<Build | undefined>;
  /** The configs under a stored manifest or index. */
  configsOf(digest: Digest): Promise<Digest[]>;
  /** For a name that nobody has: the daemon's nearest. */
  hint(image: ImageName): Promise<string | undefined>;
}

/** The daemon's answers for the length of one pass over a cluster, so that all of its steps mean the same build. */
export class Builds {
  private readonly found = new Map<string, Promise<Build | undefined>>();
  private readonly deliveries = new Map<string, Promise<Build | undefined>>();
  private names?: Promise<Set<string>>;

  /** With `only`, other names are taken for none of the daemon's. */
  constructor(
    private readonly source: BuildSource,
    readonly only?: Set<string>,
  ) {}

  async of(image: ImageName): Promise<Build | undefined> {
    const name = formatImageName(image);
    if (!(this.only ?? (await (this.names ??= this.source.names()))).has(name)) return undefined;
    if (!this.found.has(name)) this.found.set(name, this.source.find(image));
    return this.found.get(name);
  }

  async deliver(image: ImageName, toRun: boolean): Promise<Build | undefined> {
    const name = formatImageName(image);
    const key = `${name} ${toRun}`;
    if (!this.deliveries.has(key)) this.deliveries.set(key, this.source.deliver(image, toRun));
    const build = await this.deliveries.get(key);
    this.found.set(name, Promise.resolve(build));
    return build;
  }

  /** Compares by image: a digest is the build's if it names the build or one of its configs. */
  async matches({ digests, configs }: Build, known: string[]): Promise<boolean> {
    const isOurs = (digest: string): boolean => [...digests, ...configs].includes(digest as Digest);
    if (known.some(isOurs)) return true;
    return (await Promise.all(known.filter(isDigest).map((digest) => this.source.configsOf(digest))))
      .flat()
      .some(isOurs);
  }
}
