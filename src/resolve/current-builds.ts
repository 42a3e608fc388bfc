import { LRUCache } from 'lru-cache';
import { within } from '../async/deadline.js';
import type { Build, BuildSource } from '../cluster/builds.js';
import type { Settings } from '../config/settings.js';
import type { Daemon } from '../daemon/daemon.js';
import { DELIVERY_REPOSITORY } from '../daemon/expected-pushes.js';
import { listNames } from '../daemon/names.js';
import type { Digest } from '../oci/digest.js';
import { formatImageName, type ImageName, shortName } from '../oci/reference.js';
import type { ImageStore } from '../store/image-store.js';
import type { RepositoryView, Views } from './answer.js';
import { type FactSources, Inquiry } from './inquiry.js';
import { nearestTag } from './nearest-tag.js';
import type { TagResolver } from './tag-resolver.js';

interface Parts extends FactSources {
  settings: Settings;
  daemon: Daemon;
  views: Views;
  cache: ImageStore;
  tags: TagResolver;
}

/** A client whose pull has failed is not kept waiting for advice. */
const HINT_PATIENCE = 500;

/** What a pull would get from the daemon, for those that compare it with what nodes and pods have. */
export class CurrentBuilds implements BuildSource {
  /** Only advice comes from this, so it may be a moment old. */
  private readonly held = new LRUCache<'all', ImageName[]>({
    max: 1,
    ttl: 1000,
    fetchMethod: () => this.list(),
  });
  private readonly missing = new LRUCache<string, boolean, ImageName>({
    max: 500,
    ttl: 30_000,
    fetchMethod: async (_, __, { context }) => (await (await this.inquire(context))?.decide())?.do === 'fail',
  });

  constructor(private readonly parts: Parts) {}

  private viewOf({ repository }: ImageName): RepositoryView | undefined {
    const registry = this.parts.settings.registries.find(repository.registry);
    return registry && this.parts.views.of(registry, repository, 'puller');
  }

  private async inquire(name: ImageName): Promise<Inquiry | undefined> {
    const view = this.viewOf(name);
    return view && Inquiry.open(this.parts, view, name.reference);
  }

  private async list(): Promise<ImageName[]> {
    const names = await listNames(await this.parts.daemon.engine(), []);
    return names.filter(({ repository }) => repository.path !== DELIVERY_REPOSITORY);
  }

  async names(): Promise<Set<string>> {
    return new Set((await this.list()).map(formatImageName));
  }

  async find(name: ImageName): Promise<Build | undefined> {
    const inquiry = await this.inquire(name);
    const daemon = inquiry?.facts.daemon;
    if (daemon && 'cause' in daemon) throw new Error(`the Docker daemon does not answer: ${daemon.cause}`);
    if (!inquiry?.image) return undefined;
    const { view, image } = inquiry;
    const decision = await inquiry.decide();
    if (decision.source !== 'local' && !(decision.do === 'fetch' && decision.copied)) return undefined;
    const digests = await this.parts.local.digestsOf(view, image);
    const { containerdStore } = await image.engine.info();
    const configs = containerdStore
      ? (await Promise.all(digests.map((digest) => this.configsOf(digest)))).flat()
      : [image.id];
    return {
      id: image.id,
      digests,
      configs: [...new Set(configs)],
      since: new Date(image.tagged || Date.now()).toISOString(),
    };
  }

  async deliver(name: ImageName, toRun: boolean): Promise<Build | undefined> {
    const view = this.viewOf(name);
    await (toRun && view
      ? this.parts.tags.resolve(view, name.reference)
      : this.parts.tags.deliverAhead(name));
    return this.find(name);
  }

  async configsOf(digest: Digest, depth = 0): Promise<Digest[]> {
    // On the classic store a digest may be a config's, which is no manifest.
    const manifest = await this.parts.cache.manifest(digest).catch(() => undefined);
    if (manifest?.config) return [manifest.config.digest];
    const platforms =
      depth < 2 ? (manifest?.children.filter(({ platform }) => platform?.os !== 'unknown') ?? []) : [];
    return (await Promise.all(platforms.map((child) => this.configsOf(child.digest, depth + 1)))).flat();
  }

  /** For a name whose pull has failed. A client hears only of builds that it could pull. */
  async nearest(
    wanted: ImageName,
    mayUse: (repository: string) => boolean = () => true,
  ): Promise<string | undefined> {
    const { daemon, settings } = this.parts;
    if (!daemon.enabled || daemon.hung) return undefined;
    const held = await within(HINT_PATIENCE, this.held.fetch('all')).catch(() => undefined);
    if (!Array.isArray(held) || held.some((image) => formatImageName(image) === formatImageName(wanted)))
      return undefined;
    const isServed = ({ repository }: ImageName): boolean =>
      mayUse(repository.name) &&
      (settings.registries.find(repository.registry)?.isLocal(repository) ?? false);
    const found = nearestTag(wanted, held.filter(isServed));
    return found && `no ${shortName(wanted)}; the daemon has ${shortName(found)}`;
  }

  async hint(image: ImageName): Promise<string | undefined> {
    const name = formatImageName(image);
    if (!(await this.missing.fetch(name, { context: image }).catch(() => false))) return undefined;
    return (
      (await this.nearest(image)) ?? `no ${shortName(image)}: neither the daemon nor its registry supplies it`
    );
  }
}
