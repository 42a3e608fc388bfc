import { type Digest, isDigest } from '../base/oci/digest.js';
import { badGateway, manifestUnknown } from '../base/oci/errors.js';
import type { Source } from '../base/status/format.js';
import type { Log } from '../base/status/log.js';
import type { ManifestCache } from '../content/cache/manifest-cache.js';
import type { RepositoryView } from '../content/repository-view.js';
import type { ManifestAnswer, PassThrough } from '../content/store/answers.js';
import type { Build, Holding, SupplierOf } from '../content/supplier.js';
import { verdictFrom } from '../content/upstream/verdict.js';
import type { MovedTags } from './advice/moved-tags.js';
import type { Decision } from './decision.js';
import type { DigestResolver } from './digest-resolver.js';
import { TagLookup } from './tag-lookup.js';

interface Parts {
  supplierOf: SupplierOf;
  manifests: ManifestCache;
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

  /** Asks the name's supplier, unless the caller knows its answer. Unless `patient`, it waits less than 2 s for that. */
  async lookUp(
    view: RepositoryView,
    reference: string,
    { patient = true, known }: { patient?: boolean; known?: Holding } = {},
  ): Promise<TagLookup> {
    const supplier = this.parts.supplierOf(view, reference);
    return new TagLookup(
      this.parts.manifests,
      view,
      reference,
      supplier,
      known ?? (await supplier.ask(patient)),
    );
  }

  /** `reference` is a digest only where a pull by digest may publish too. */
  async resolve(view: RepositoryView, reference: string): Promise<Answer> {
    let lookup = await this.lookUp(view, reference);
    for (let published = 0; ;) {
      const decision = await lookup.decide();
      const { name } = lookup.facts;
      if (decision.do === 'publish') {
        if (published++ === PUBLISH_ROUNDS)
          throw badGateway(`${name} kept changing while it was pushed; pull again`);
        await lookup.build!.publication!.publish();
        if (isDigest(reference)) return { source: 'local' };
        lookup = await this.lookUp(view, reference);
        continue;
      }
      if (!isDigest(reference)) await this.recordAbsence(lookup);
      const answer = await this.carryOut(lookup, decision);
      if (!answer) continue;
      if (decision.warn)
        this.parts.log.warn({ event: 'fallback', image: name, source: answer.source }, decision.reason);
      if (answer.manifest) await view.store.touch(answer.manifest);
      return answer;
    }
  }

  /** A tag that the supplier or upstream no longer has must not be served during their next outage. */
  private async recordAbsence({ view, reference, facts }: TagLookup): Promise<void> {
    const { supplier, upstream, stored, registry } = facts;
    if (supplier.state === 'lacks' && (!stored || stored.last))
      await supplier.recordRemoval?.(upstream?.state === 'found');
    if (upstream?.state === 'absent' && !registry.keepDeleted)
      await this.parts.manifests.forgetTag(view.remote!, reference);
  }

  /** Gives undefined if a fact has changed, so that the decision has to be made again. */
  private async carryOut(
    lookup: TagLookup,
    decision: Exclude<Decision, { do: 'publish' }>,
  ): Promise<Answer | undefined> {
    switch (decision.do) {
      case 'fail':
        throw decision.error;
      case 'pass':
        return { source: decision.source as Source };
      case 'deliver':
        return this.deliver(lookup, lookup.build!);
      case 'fetch':
        return decision.copied
          ? this.fetchCopy(lookup, decision.digest)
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

  private async deliver(lookup: TagLookup, build: Build): Promise<Answer | undefined> {
    const { view, reference, facts } = lookup;
    if (isDigest(reference)) return (await build.deliver()) ?? { source: 'upstream' };
    try {
      const answer = await build.deliver();
      if (build.origin !== 'built') void this.parts.movedTags.check(view, reference, build);
      return answer;
    } catch (error) {
      lookup.learn({ failure: error as Error, delivered: undefined });
      // Upstream is now the only other source, and worth a longer wait.
      if (facts.copy?.state === 'unavailable') facts.copy = undefined;
      return undefined;
    }
  }

  private async fetch({ view, reference, facts }: TagLookup, digest: Digest): Promise<Answer | undefined> {
    const { manifests } = this.parts;
    try {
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

  private async fetchCopy({ view, reference, build, facts }: TagLookup, digest: Digest): Promise<Answer> {
    const answer = await this.parts.digests.fromUpstream(view, digest);
    if (!answer) throw manifestUnknown(`${facts.name}@${digest}`);
    if (build && !isDigest(reference)) {
      await build.recordCopy?.(digest);
      void this.parts.movedTags.check(view, reference, build);
    }
    return answer;
  }
}
