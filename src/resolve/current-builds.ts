import type { Settings } from '../config/settings.js';
import type { Daemon } from '../daemon/daemon.js';
import type { Engine } from '../daemon/engine.js';
import type { LocalImage } from '../daemon/images.js';
import { listUsersNames } from '../daemon/names.js';
import { recentEvents } from '../daemon/origins.js';
import { asImageId, tagNewsIn } from '../daemon/tag-events.js';
import type { Digest } from '../oci/digest.js';
import {
  digestsUnder,
  formatImageName,
  type ImageName,
  parseImageName,
  type Repository,
  shorten,
} from '../oci/reference.js';
import type { BuildSource, HeldImage, ManifestReader } from '../rollout/observe/build-source.js';
import type { TagEvent } from '../rollout/observe/tag-history.js';
import type { ImageStore } from '../store/image-store.js';
import type { RepositoryView, Views } from './answer.js';
import { type FactSources, Inquiry } from './inquiry.js';
import type { NameHints } from './name-hints.js';
import type { TagResolver } from './tag-resolver.js';

interface Parts extends FactSources {
  settings: Settings;
  daemon: Daemon;
  views: Views;
  cache: ImageStore;
  tags: TagResolver;
  hints: NameHints;
}

/** An archive's index holds the image's, which holds a manifest. */
const DEEPEST_INDEX = 3;

/** Whether the image itself shows that no `docker pull` gave it this name, for when the daemon's events are lost. */
async function cannotBePulled(image: LocalImage, repository: Repository): Promise<boolean> {
  const { engine, digests, origin, attested, name } = image;
  if (engine.isPodman) return name.startsWith('localhost/');
  // On the classic store, a pull always leaves a digest under the repository's name.
  if (!(await engine.info()).containerdStore) return digestsUnder(repository, digests).length === 0;
  // Docker 28 makes attestations when it builds, and fetches none when it pulls.
  return origin === 'built' || (attested && parseInt(engine.version) === 28);
}

/** What a pull would get from one daemon, for rollouts to compare with what nodes and pods have. */
export class CurrentBuilds implements BuildSource {
  constructor(
    private readonly daemonUrl: string,
    private readonly parts: Parts,
  ) {}

  private async engine(): Promise<Engine> {
    const engine = await this.parts.daemon.engine();
    if (engine.address.url !== this.daemonUrl)
      throw new Error(`the Docker daemon is now ${engine.address.url}`);
    return engine;
  }

  private viewOf({ repository }: ImageName): RepositoryView | undefined {
    const registry = this.parts.settings.registries.find(repository.registry);
    return registry && this.parts.views.of(registry, repository, 'puller');
  }

  private async inquire(name: string): Promise<Inquiry | undefined> {
    await this.engine();
    const image = parseImageName(name)!;
    const view = this.viewOf(image);
    const inquiry = view && (await Inquiry.open(this.parts, view, image.reference));
    const daemon = inquiry?.facts.daemon;
    if (daemon && 'cause' in daemon) throw new Error(`the Docker daemon does not answer: ${daemon.cause}`);
    return inquiry;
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

  async pastEvents(): Promise<TagEvent[]> {
    const engine = await this.engine();
    // A socket proxy may refuse this, and then the images themselves have to tell.
    const events = await recentEvents(engine).catch(() => []);
    return events.flatMap((event) => (event.Type === 'image' && tagNewsIn(engine, event)?.evidence) || []);
  }

  async find(name: string): Promise<HeldImage | undefined> {
    const inquiry = await this.inquire(name);
    if (!inquiry?.image || inquiry.facts.daemon.state !== 'has') return undefined;
    const { view, image, facts } = inquiry;
    const decision = await inquiry.decide();
    const isCopy = decision.do === 'fetch' && decision.copied;
    if (decision.source !== 'local' && !isCopy) return undefined;
    const own = [...image.content, ...(await this.parts.local.digestsOf(view, image))];
    const parts = await Promise.all([...new Set(own)].map((digest) => this.partsOf(digest)));
    return {
      id: image.id,
      digests: [...new Set([...own, ...parts.flat()])],
      content: image.content,
      tagged: image.tagged || Date.now(),
      cannotBePulled: await cannotBePulled(image, view.repository),
      delivered:
        decision.do === 'deliver'
          ? inquiry.facts.daemon.image.delivered !== undefined
          : decision.do !== 'publish',
      publishes: facts.registry.publishes,
    };
  }

  async fallback(name: string): Promise<Digest[] | undefined> {
    const inquiry = await this.inquire(name);
    if (inquiry?.facts.daemon.state !== 'lacks') return undefined;
    const { view, reference, facts } = inquiry;
    const decision = await inquiry.decide();
    if (decision.do === 'fetch' || decision.do === 'serve')
      return [decision.digest, ...(await this.partsOf(decision.digest))];
    const verdict =
      decision.do === 'relay'
        ? await this.parts.manifests.verdict(view.remote!, reference, false)
        : facts.upstream;
    if (verdict?.state === 'unavailable') throw verdict.error;
    return verdict?.state === 'found' ? [verdict.digest] : undefined;
  }

  async deliver(name: string): Promise<void> {
    await this.engine();
    const image = parseImageName(name)!;
    const view = this.viewOf(image);
    if (view) await this.parts.tags.resolve(view, image.reference);
  }

  async partsOf(digest: Digest, read?: ManifestReader, depth = 0): Promise<Digest[]> {
    // On the classic store a digest may be a config's, which is no manifest.
    const manifest = await (read?.(digest) ?? this.parts.cache.manifest(digest).catch(() => undefined));
    if (!manifest || depth > DEEPEST_INDEX) return [];
    if (manifest.config) return [digest, manifest.config.digest];
    // Nodes are containers of the daemon, so a change for another platform is none for them.
    const images = manifest.children.filter(({ platform }) => platform?.os !== 'unknown');
    const native = images.filter(
      ({ platform }) => `${platform?.os}/${platform?.architecture}` === this.parts.daemon.known?.platform,
    );
    const children = (native.length > 0 ? native : images).map((child) => child.digest);
    const below = await Promise.all(children.map((child) => this.partsOf(child, read, depth + 1)));
    return [digest, ...children, ...below.flat()];
  }

  async pullFailure(name: string): Promise<string | undefined> {
    const inquiry = await this.inquire(name);
    const decision = await inquiry?.decide();
    if (!inquiry || decision?.do !== 'fail') return undefined;
    const nearest = await this.parts.hints.nearest(parseImageName(name)!);
    const { state } = inquiry.facts.upstream ?? {};
    if (state === 'unavailable') return [nearest, decision.error.message].filter(Boolean).join('; ');
    // Where the registry refuses the proxy, the pod may have a login of its own, and its own error tells more.
    return (
      nearest ??
      (state === 'refused'
        ? undefined
        : `no ${shorten(name)}: neither the daemon nor its registry supplies it`)
    );
  }
}
