import { formatImageName } from '../base/oci/reference.js';
import type { ManifestCache } from '../content/cache/manifest-cache.js';
import type { RepositoryView } from '../content/repository-view.js';
import type { Build, Holding, Supplier } from '../content/supplier.js';
import type { Verdict } from '../content/upstream/verdict.js';
import { decide, type Decision, obstacleIn } from './decision.js';
import type { Facts, StoredFacts } from './facts.js';

/** Gathers the facts about one tag for `decide`, and only those that it asks for. It changes no tag. */
export class TagLookup {
  readonly facts: Facts;

  constructor(
    private readonly manifests: ManifestCache,
    readonly view: RepositoryView,
    readonly reference: string,
    private readonly supplier: Supplier,
    holding: Holding,
  ) {
    const { registry, repository, requester, remote } = view;
    this.facts = {
      name: formatImageName({ repository, reference }),
      requester,
      registry: {
        hasUpstream: Boolean(remote),
        publishes: registry.pushTo === 'upstream',
        keepDeleted: registry.keepDeleted,
      },
      owner: supplier.owner,
      supplier: holding,
    };
  }

  get build(): Build | undefined {
    return this.facts.supplier.state === 'has' ? this.facts.supplier.build : undefined;
  }

  async decide(): Promise<Decision> {
    for (;;) {
      const outcome = decide(this.facts);
      if (!('need' in outcome)) return outcome;
      if (outcome.need === 'stored') this.facts.stored = await this.stored();
      else if (outcome.need === 'copy') this.facts.copy = await this.copy(this.build!);
      else this.facts.upstream = await this.upstream();
    }
  }

  /** Adds what has turned out about the build, for the next decision. */
  learn(news: Partial<Build>): void {
    this.facts.supplier = { state: 'has', build: { ...this.build!, ...news } };
  }

  async stored(): Promise<StoredFacts> {
    const { remote, repository, store } = this.view;
    const [last, pushed, cached] = await Promise.all([
      this.supplier.lastBuild(),
      remote ? undefined : store.catalog.tags.pushed.get(repository.name, this.reference),
      remote && this.manifests.copyOf(remote, this.reference),
    ]);
    return { last, pushed, cached: cached?.digest };
  }

  private async upstream(): Promise<Verdict> {
    const { build, view, reference } = this;
    const cached = this.facts.stored?.cached;
    if (!build?.publication)
      return this.manifests.verdict(view.remote!, reference, Boolean(cached ?? build?.details), cached);
    const { verdict, origin = build.origin } = await build.publication.check();
    this.learn({ origin });
    return verdict;
  }

  private async copy(build: Build): Promise<Verdict> {
    const { manifests, view } = this;
    const { repoDigests = [], platforms = [] } = build.details ?? {};
    const isNeeded = build.publication ?? obstacleIn(build);
    let verdict: Verdict = { state: 'absent' };
    // Podman lists the digest of an index, and that of the platform which it pulled.
    for (const digest of repoDigests) {
      const next = await (isNeeded
        ? manifests.verdictOnDigest(view.remote!, digest)
        : manifests.verdictOnPlatforms(view.remote!, digest, platforms.length));
      if (next.state !== 'absent') verdict = next;
      if (next.state !== 'absent' && (next.state !== 'found' || next.hasMorePlatforms !== false)) break;
    }
    return verdict;
  }
}
