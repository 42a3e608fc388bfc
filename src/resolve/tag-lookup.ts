import { isDigest } from '../base/oci/digest.js';
import { badGateway } from '../base/oci/errors.js';
import { runsOn } from '../base/oci/platform.js';
import { digestsUnder, formatImageName } from '../base/oci/reference.js';
import type { ManifestCache } from '../content/cache/manifest-cache.js';
import type { RepositoryView } from '../content/repository-view.js';
import type { DeliveryRow } from '../content/store/rows.js';
import type { Verdict } from '../content/upstream/verdict.js';
import type { LocalImage } from '../docker/daemon/images/inspect.js';
import type { ImageOrigins } from '../docker/daemon/origins/image-origins.js';
import { findDelivery } from '../docker/delivery/records.js';
import type { LocalBuilds } from '../docker/supply/daemon-supplier.js';
import type { Publisher } from '../docker/supply/publisher.js';
import type { LaptopBuilds } from '../team/gateway/laptop-suppliers.js';
import type { OwnedName } from '../team/gateway/ledger.js';
import { decide, type Decision, obstacleIn } from './decision.js';
import type { DaemonFacts, Facts, StoredFacts } from './facts.js';

export interface FactSources {
  local: LocalBuilds;
  laptops: LaptopBuilds;
  origins: ImageOrigins;
  manifests: ManifestCache;
  publisher: Publisher;
}

function registryFacts({ registry, remote }: RepositoryView): Facts['registry'] {
  return {
    hasUpstream: Boolean(remote),
    publishes: registry.pushTo === 'upstream',
    keepDeleted: registry.keepDeleted,
  };
}

/** containerd's own error for this names neither the image's platforms nor its own. */
function misfitOf({ name, platforms, engine }: LocalImage): Error | undefined {
  if (platforms.length < 2 || platforms.some((platform) => runsOn(engine.platform, platform)))
    return undefined;
  return badGateway(
    `${name} is for ${platforms.join(' and ')}, and this node is ${engine.platform}; build it with --platform ${engine.platform}`,
  );
}

/** Gathers the facts about one tag for `decide`, and only those that it asks for. It changes no tag. */
export class TagLookup {
  readonly facts: Facts;
  /** Set if a user's laptop stands in the daemon's place. */
  readonly owned?: OwnedName;

  constructor(
    private readonly sources: FactSources,
    readonly view: RepositoryView,
    readonly reference: string,
    daemon: DaemonFacts,
    readonly image?: LocalImage,
    /** Set if that image is in the store. */
    readonly delivery?: DeliveryRow,
  ) {
    const name = formatImageName({ repository: view.repository, reference });
    this.owned = image ? undefined : sources.laptops.nameFor(view, reference);
    this.facts = {
      name,
      requester: view.requester,
      registry: registryFacts(view),
      owner: this.owned?.user,
      daemon,
    };
  }

  /** Begins by asking the daemon. Unless `patient`, a daemon that hangs is waited for less than 2 s. */
  static async open(
    sources: FactSources,
    view: RepositoryView,
    reference: string,
    patient = true,
  ): Promise<TagLookup> {
    const { local, laptops, origins } = sources;
    const owned = laptops.nameFor(view, reference);
    if (owned) return new TagLookup(sources, view, reference, await laptops.ask(owned, patient));

    const answer = await local.ask(view, reference, patient && !isDigest(reference));
    if (answer.state === 'silent') {
      const everBuilt = !isDigest(reference) && (await local.everBuilt(view));
      return new TagLookup(sources, view, reference, { ...answer, everBuilt });
    }
    if (answer.state !== 'has') return new TagLookup(sources, view, reference, answer);
    const { image } = answer;
    const delivery = await findDelivery(view.store, image);
    const facts = {
      origin: origins.atAGlance(image),
      foreign: image.foreign,
      // Only the containerd store says which platforms of an index it lacks.
      mayLackPlatforms:
        (image.partial || !image.parts) &&
        !isDigest(reference) &&
        digestsUnder(view.repository, image.digests).length > 0,
      misfit: view.isNearbyNode ? misfitOf(image) : undefined,
      deliverable: image.complete && !local.failedLately(image) && view.store.usable,
      delivered: delivery?.digest,
    };
    return new TagLookup(sources, view, reference, { state: 'has', image: facts }, image, delivery);
  }

  async decide(): Promise<Decision> {
    for (;;) {
      const outcome = decide(this.facts);
      if (!('need' in outcome)) return outcome;
      if (outcome.need === 'stored') this.facts.stored = await this.stored();
      else if (outcome.need === 'copy') this.facts.copy = await this.copy();
      else this.facts.upstream = await this.upstream();
    }
  }

  async stored(): Promise<StoredFacts> {
    const { view, reference: tag } = this;
    const { remote, repository, store } = view;
    const [given, pushed, cached] = await Promise.all([
      this.owned ? this.sources.laptops.given(this.owned) : this.sources.local.lastGiven(view, tag),
      remote ? undefined : store.catalog.tags.pushed.get(repository.name, tag),
      remote && this.sources.manifests.copyOf(remote, tag),
    ]);
    return { given, pushed, cached: cached?.digest };
  }

  private async upstream(): Promise<Verdict> {
    const { facts, view, reference, image } = this;
    const { manifests, publisher } = this.sources;
    if (facts.daemon.state !== 'has' || !facts.registry.publishes) {
      const hasStandIn = Boolean(facts.stored?.cached ?? image);
      return manifests.verdict(view.remote!, reference, hasStandIn, facts.stored?.cached);
    }
    const verdict = await publisher.verdict(view, reference, image!);
    if (verdict.state !== 'found' || !verdict.isDaemonsImage)
      facts.daemon.image.origin = await publisher.originOf(view, image!);
    return verdict;
  }

  private async copy(): Promise<Verdict> {
    const { remote, repository } = this.view;
    const { daemon, registry } = this.facts;
    const { manifests } = this.sources;
    const { digests, platforms } = this.image!;
    const isNeeded = registry.publishes || (daemon.state === 'has' && obstacleIn(daemon.image));
    let verdict: Verdict = { state: 'absent' };
    // Podman lists the digest of an index, and that of the platform which it pulled.
    for (const digest of digestsUnder(repository, digests)) {
      const next = await (isNeeded
        ? manifests.verdictOnDigest(remote!, digest)
        : manifests.verdictOnPlatforms(remote!, digest, platforms.length));
      if (next.state !== 'absent') verdict = next;
      if (next.state !== 'absent' && (next.state !== 'found' || next.hasMorePlatforms !== false)) break;
    }
    return verdict;
  }
}
