import { type Digest, isDigest } from '../base/oci/digest.js';
import { badGateway, manifestUnknown } from '../base/oci/errors.js';
import { formatImageName, type ImageName } from '../base/oci/reference.js';
import type { Source } from '../base/status/format.js';
import type { Log } from '../base/status/log.js';
import type { RepositoryView, RepositoryViews } from '../content/repository-view.js';
import type { ManifestAnswer, PassThrough } from '../content/store/answers.js';
import type { Turn } from '../content/store/tag-records.js';
import { verdictFrom } from '../content/upstream/verdict.js';
import type { MovedTags } from './advice/moved-tags.js';
import type { Decision } from './decision.js';
import type { DigestResolver } from './digest-resolver.js';
import type { ImageFacts } from './facts.js';
import { type FactSources, TagLookup } from './tag-lookup.js';

interface Parts {
  sources: FactSources;
  views: RepositoryViews;
  digests: DigestResolver;
  movedTags: MovedTags;
  log: Log;
}

type Answer = ManifestAnswer | PassThrough;

/** How often a tag may be rebuilt under one request before we give up publishing it. */
const PUBLISH_ROUNDS = 3;

/**
 * Answers a request for a tag by carrying out what `decide` says. If that fails, the failure becomes one more fact,
 * and `decide` is called again.
 */
export class TagResolver {
  constructor(private readonly parts: Parts) {}

  /** `reference` is a digest only under `pushTo: upstream`, where a pull by digest publishes too. */
  async resolve(view: RepositoryView, reference: string): Promise<Answer> {
    const { publisher } = this.parts.sources;
    const turn = view.store.catalog.tagRecords.nextTurn({ ...view, reference });
    let lookup = await TagLookup.open(this.parts.sources, view, reference);
    for (let published = 0; ;) {
      const decision = await lookup.decide();
      if (decision.do === 'publish') {
        if (published++ === PUBLISH_ROUNDS)
          throw badGateway(`${lookup.facts.name} kept changing while it was pushed; pull again`);
        await publisher.publish(view, reference, lookup.image!);
        if (isDigest(reference)) return { source: 'local' };
        lookup = await TagLookup.open(this.parts.sources, view, reference);
        continue;
      }
      if (!isDigest(reference)) await this.record(lookup, turn);
      const answer = await this.carryOut(lookup, decision, turn);
      if (!answer) continue;
      if (decision.warn)
        this.parts.log.warn(
          {
            event: 'fallback',
            image: formatImageName({ repository: view.repository, reference }),
            source: answer.source,
          },
          decision.reason,
        );
      if (answer.manifest) await view.store.touch(answer.manifest);
      return answer;
    }
  }

  /**
   * Records that the daemon or upstream no longer has the tag, so that the store does not serve it during their next
   * outage.
   */
  private async record({ view, reference: tag, facts, owned }: TagLookup, turn: Turn): Promise<void> {
    const { local, manifests } = this.parts.sources;
    const { daemon, upstream, stored, registry } = facts;
    if (!owned && daemon.state === 'lacks' && (stored?.given ?? registry.publishes))
      await local.tagRemoved(view, tag, turn, upstream?.state === 'found');
    if (upstream?.state === 'absent' && !registry.keepDeleted) await manifests.forgetTag(view.remote!, tag);
  }

  /** Gives undefined if a fact has changed, so that the decision has to be made again. */
  private async carryOut(
    lookup: TagLookup,
    decision: Exclude<Decision, { do: 'publish' }>,
    turn: Turn,
  ): Promise<Answer | undefined> {
    switch (decision.do) {
      case 'fail':
        throw decision.error;
      case 'pass':
        return { source: decision.source as Source };
      case 'deliver':
        return this.deliver(lookup, turn);
      case 'fetch':
        return decision.copied
          ? this.fetchCopy(lookup, decision.digest, turn)
          : this.fetch(lookup, decision.digest);
      case 'serve': {
        const manifest = await lookup.view.store.linkedManifest(lookup.view.repository, decision.digest);
        const { facts } = lookup;
        if (!manifest && facts.stored?.cached === decision.digest) {
          // The cached copy has just been evicted. Ask upstream again, and this time wait for it.
          facts.stored.cached = facts.upstream = undefined;
          return undefined;
        }
        if (!manifest) throw manifestUnknown(facts.name);
        return { manifest, source: decision.source as Source };
      }
    }
  }

  private async deliver(
    { view, reference, image, delivery, facts, owned }: TagLookup,
    turn: Turn,
  ): Promise<Answer | undefined> {
    const { local, laptops } = this.parts.sources;
    const { movedTags } = this.parts;
    if (isDigest(reference)) return (await local.reproduce(view, reference)) ?? { source: 'upstream' };
    const known = (facts.daemon as { image: ImageFacts }).image;
    try {
      if (owned) return await laptops.supply(owned, known.delivered);
      const answer = await local.supply(view, reference, image!, turn, delivery);
      if (known.origin !== 'built') void movedTags.check(view, reference, image!);
      return answer;
    } catch (error) {
      Object.assign(known, { failure: error, delivered: undefined });
      // Upstream is now the only other source, and worth a longer wait.
      if (facts.copy?.state === 'unavailable') facts.copy = undefined;
      return undefined;
    }
  }

  private async fetch({ view, reference, facts }: TagLookup, digest: Digest): Promise<Answer | undefined> {
    try {
      const { manifests } = this.parts.sources;
      // With a cached copy the manifest is fetched at once, so that the copy can still stand in if that fails.
      const headIsEnough = view.remote!.client.method === 'HEAD' && !facts.stored?.cached;
      const answer =
        (headIsEnough ? await manifests.headOfTag(view.remote!, reference) : undefined) ??
        (await manifests.fetchTag(view.remote!, reference, digest));
      if (!answer) facts.upstream = { state: 'absent' };
      return answer;
    } catch (error) {
      // The GET can fail though the HEAD worked: Docker Hub counts only GETs against its rate limit.
      facts.upstream = verdictFrom(error, view.remote!);
      return undefined;
    }
  }

  private async fetchCopy(
    { view, reference, image, facts }: TagLookup,
    digest: Digest,
    turn: Turn,
  ): Promise<Answer> {
    const { digests, movedTags, sources } = this.parts;
    const answer = await digests.fromUpstream(view, digest);
    if (!answer) throw manifestUnknown(`${facts.name}@${digest}`);
    if (image && !isDigest(reference)) {
      await sources.local.gaveCopy(view, reference, image, digest, turn);
      void movedTags.check(view, reference, image);
    }
    return answer;
  }

  /** Whether the daemon's image decides the answer, or might if the daemon could be asked. */
  async concernsBuild(view: RepositoryView, tag: string): Promise<boolean> {
    const lookup = await TagLookup.open(this.parts.sources, view, tag);
    const { daemon } = lookup.facts;
    if (daemon.state !== 'down')
      return daemon.state === 'has' || (daemon.state === 'silent' && daemon.everBuilt);
    const { given } = await lookup.stored();
    return given !== undefined && !given.removed;
  }

  /** Does now what the next pull would wait for, short of publishing. */
  async deliverAhead(name: ImageName): Promise<void> {
    const view = this.parts.views.forPull(name.repository);
    if (view?.registry.pushTo !== 'store') return;
    const turn = view.store.catalog.tagRecords.nextTurn(name);
    const lookup = await TagLookup.open(this.parts.sources, view, name.reference);
    if (lookup.image && (await lookup.decide()).do === 'deliver')
      await this.parts.sources.local.supply(view, name.reference, lookup.image, turn, lookup.delivery);
  }
}
