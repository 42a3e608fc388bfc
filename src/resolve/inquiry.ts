import type { Deliveries } from '../daemon/deliveries.js';
import type { LocalImage } from '../daemon/images.js';
import type { ImageOrigins } from '../daemon/origins.js';
import { isDigest } from '../oci/digest.js';
import { digestsUnder, formatImageName } from '../oci/reference.js';
import type { RepositoryView } from './answer.js';
import { decide, type Decision } from './decision.js';
import type { DaemonFacts, Facts, StoredFacts, Verdict } from './facts.js';
import type { LocalBuilds } from './local-builds.js';
import type { ManifestCache } from './manifest-cache.js';
import type { Publisher } from './publisher.js';

export interface FactSources {
  local: LocalBuilds;
  deliveries: Deliveries;
  origins: ImageOrigins;
  manifests: ManifestCache;
  publisher: Publisher;
}

export function registryFacts({ registry, remote }: RepositoryView): Facts['registry'] {
  return {
    hasUpstream: Boolean(remote),
    publishes: registry.pushTo === 'upstream',
    keepDeleted: registry.keepDeleted,
  };
}

/** Looks up the facts about one tag, as far as the decision needs them. It changes nothing. */
export class Inquiry {
  readonly facts: Facts;

  constructor(
    private readonly sources: FactSources,
    readonly view: RepositoryView,
    readonly reference: string,
    daemon: DaemonFacts,
    readonly image?: LocalImage,
  ) {
    const name = formatImageName({ repository: view.repository, reference });
    this.facts = { name, requester: view.requester, registry: registryFacts(view), daemon };
  }

  /** Asks the daemon. Unless `patient`, one that hangs is given only a moment. */
  static async open(
    sources: FactSources,
    view: RepositoryView,
    reference: string,
    patient = true,
  ): Promise<Inquiry> {
    const { local, deliveries, origins } = sources;
    const answer = await local.ask(view, reference, patient && !isDigest(reference));
    if (answer.state === 'silent') {
      const everBuilt = !isDigest(reference) && (await local.everBuilt(view));
      return new Inquiry(sources, view, reference, { ...answer, everBuilt });
    }
    if (answer.state !== 'has') return new Inquiry(sources, view, reference, answer);
    const { image } = answer;
    const facts = {
      origin: origins.atAGlance(image),
      foreign: image.foreign,
      deliverable: image.complete && !local.failedLately(image) && view.store.usable,
      delivered: (await deliveries.recorded(image, view.store))?.digest,
    };
    return new Inquiry(sources, view, reference, { state: 'has', image: facts }, image);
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
      this.sources.local.lastGiven(view, tag),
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
    let verdict: Verdict = { state: 'absent' };
    for (const digest of digestsUnder(repository, this.image!.digests)) {
      verdict = await this.sources.manifests.verdictOnDigest(remote!, digest);
      if (verdict.state !== 'absent') break;
    }
    return verdict;
  }
}
