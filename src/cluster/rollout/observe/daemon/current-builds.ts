import type { Digest } from '../../../../base/oci/digest.js';
import { formatImageName, parseImageName, type Repository, shorten } from '../../../../base/oci/reference.js';
import type { ManifestCache } from '../../../../content/cache/manifest-cache.js';
import type { RepositoryViews } from '../../../../content/repository-view.js';
import type { ImageStore } from '../../../../content/store/image-store.js';
import type { BuildDetails } from '../../../../content/supplier.js';
import type { Daemon } from '../../../../docker/daemon/daemon.js';
import type { Engine } from '../../../../docker/daemon/engine-api.js';
import { inspect } from '../../../../docker/daemon/images/inspect.js';
import { asImageId, fullNames, isProxysOwn, listUsersNames } from '../../../../docker/daemon/images/names.js';
import { type ImageEvent, pastEvents } from '../../../../docker/daemon/origins/events.js';
import { knownDigests } from '../../../../docker/delivery/records.js';
import { detailsOf } from '../../../../docker/supply/daemon-suppliers.js';
import type { NameHints } from '../../../../resolve/advice/name-hints.js';
import { TagLookup } from '../../../../resolve/tag-lookup.js';
import type { TagResolver } from '../../../../resolve/tag-resolver.js';
import type { BuildSource, HeldImage, ManifestReader } from './build-source.js';

export interface BuildParts {
  manifests: ManifestCache;
  daemon: Daemon;
  views: RepositoryViews;
  cache: ImageStore;
  tags: TagResolver;
  hints: NameHints;
}

/** How deep indexes are followed. An imported archive has an index of indexes of manifests. */
const DEEPEST_INDEX = 3;

/** Tells rollouts what a pull would get from one daemon, by calling `decide` as a pull does. */
export class CurrentBuilds<Parts extends BuildParts = BuildParts> implements BuildSource {
  constructor(
    private readonly daemonUrl: string,
    protected readonly parts: Parts,
  ) {}

  private async engine(): Promise<Engine> {
    const engine = await this.parts.daemon.engine();
    if (engine.address.url !== this.daemonUrl)
      throw new Error(`the Docker daemon is now ${engine.address.url}`);
    return engine;
  }

  private async lookUp(name: string): Promise<TagLookup | undefined> {
    await this.engine();
    const image = parseImageName(name)!;
    const view = this.parts.views.forPull(image.repository);
    const lookup = view && (await this.parts.tags.lookUp(view, image.reference));
    const daemon = lookup?.facts.supplier;
    if (daemon && 'cause' in daemon) throw new Error(`the Docker daemon does not answer: ${daemon.cause}`);
    return lookup;
  }

  async ids(): Promise<Map<string, Digest>> {
    const engine = await this.engine();
    const ids = new Map<string, Digest>();
    for (const held of await listUsersNames(engine)) {
      const name = formatImageName(held);
      // Of two spellings of one name, only a lookup tells which a pull gets.
      const id = ids.has(name) ? await this.idOf(name) : asImageId(held.id);
      if (id) ids.set(name, id);
    }
    return ids;
  }

  async idOf(name: string): Promise<Digest | undefined> {
    return (await this.parts.daemon.images.find(await this.engine(), parseImageName(name)!))?.id;
  }

  async namesOf(id: Digest): Promise<string[] | undefined> {
    const engine = await this.engine();
    if (engine.isPodman) return undefined;
    const names = fullNames(engine, (await inspect(engine, id))?.tags ?? []);
    return names.filter((name) => !name.includes('@') && !isProxysOwn(parseImageName(name)));
  }

  async pastEvents(): Promise<ImageEvent[]> {
    return (await pastEvents(await this.engine())) ?? [];
  }

  async find(name: string): Promise<HeldImage | undefined> {
    const lookup = await this.lookUp(name);
    if (!lookup) return this.findUnintercepted(name);
    const { build } = lookup;
    if (!build?.details) return undefined;
    const decision = await lookup.decide();
    const isCopy = decision.do === 'fetch' && decision.copied;
    if (decision.source !== 'local' && !isCopy) return undefined;
    return {
      ...(await this.describe(lookup.view.repository, build.details)),
      delivered: decision.do === 'deliver' ? build.delivered !== undefined : decision.do !== 'publish',
      publishes: build.publication !== undefined,
    };
  }

  private async findUnintercepted(name: string): Promise<HeldImage | undefined> {
    const wanted = parseImageName(name)!;
    const image = await this.parts.daemon.images.find(await this.engine(), wanted);
    const described = image && (await this.describe(wanted.repository, detailsOf(image, wanted.repository)));
    return described && { ...described, delivered: true, publishes: false, isUnintercepted: true };
  }

  /** Adds every digest by which a node or a pod may know an image. */
  protected async describe(
    repository: Repository,
    details: BuildDetails,
  ): Promise<BuildDetails & { digests: Digest[] }> {
    const own = new Set([...details.content, ...(await knownDigests(this.parts.cache, repository, details))]);
    const parts = await Promise.all([...own].map((digest) => this.partsOf(digest)));
    return {
      ...details,
      tagged: details.tagged || Date.now(),
      digests: [...new Set([...own, ...parts.flat()])],
    };
  }

  async fallback(name: string): Promise<Digest[] | undefined> {
    const lookup = await this.lookUp(name);
    if (lookup?.facts.supplier.state !== 'lacks') return undefined;
    const { view, reference, facts } = lookup;
    const decision = await lookup.decide();
    if (decision.do === 'fetch' || decision.do === 'serve')
      return [decision.digest, ...(await this.partsOf(decision.digest))];
    const verdict =
      decision.do === 'pass'
        ? await this.parts.manifests.verdict(view.remote!, reference, false)
        : facts.upstream;
    if (verdict?.state === 'unavailable') throw verdict.error;
    return verdict?.state === 'found' ? [verdict.digest] : undefined;
  }

  async deliver(name: string): Promise<void> {
    await this.engine();
    const image = parseImageName(name)!;
    const view = this.parts.views.forPull(image.repository);
    if (view) await this.parts.tags.resolve(view, image.reference);
  }

  async partsOf(digest: Digest, read?: ManifestReader, depth = 0): Promise<Digest[]> {
    // On the classic store a digest may be a config's, which is no manifest.
    const manifest = await (read?.(digest) ?? this.parts.cache.manifest(digest).catch(() => undefined));
    if (!manifest || depth > DEEPEST_INDEX) return [];
    if (manifest.config) return [digest, manifest.config.digest];
    // Nodes run on the daemon's own platform, so the other platforms of an index don't count as a change.
    const images = manifest.children.filter(({ platform }) => platform?.os !== 'unknown');
    const native = images.filter(
      ({ platform }) => `${platform?.os}/${platform?.architecture}` === this.parts.daemon.known?.platform,
    );
    const children = (native.length > 0 ? native : images).map((child) => child.digest);
    const below = await Promise.all(children.map((child) => this.partsOf(child, read, depth + 1)));
    return [digest, ...children, ...below.flat()];
  }

  async pullFailure(name: string): Promise<string | undefined> {
    const lookup = await this.lookUp(name);
    const decision = await lookup?.decide();
    if (!lookup || decision?.do !== 'fail') return undefined;
    const nearest = await this.parts.hints.nearest(parseImageName(name)!);
    const { state } = lookup.facts.upstream ?? {};
    if (state === 'unavailable') return [nearest, decision.error.message].filter(Boolean).join('; ');
    // If the registry refuses the proxy, the pod may still have a pull secret. The kubelet's own error then says
    // more than ours.
    return (
      nearest ??
      (state === 'refused'
        ? undefined
        : `no ${shorten(name)}: neither the daemon nor its registry supplies it`)
    );
  }
}
