import type { Settings } from '../config/settings.js';
import { type Digest, isDigest } from '../oci/digest.js';
import { badGateway, manifestUnknown } from '../oci/errors.js';
import type { ImageName } from '../oci/reference.js';
import type { Source } from '../status/format.js';
import type { Log } from '../status/log.js';
import type { ManifestAnswer, RelayAnswer, RepositoryView, Views } from './answer.js';
import type { Decision } from './decision.js';
import type { DigestResolver } from './digest-resolver.js';
import type { ImageFacts } from './facts.js';
import { type FactSources, Inquiry } from './inquiry.js';
import type { MovedTags } from './moved-tags.js';
import { verdictFrom } from './verdict.js';

interface Parts extends FactSources {
  settings: Settings;
  views: Views;
  digests: DigestResolver;
  movedTags: MovedTags;
  log: Log;
}

type Answer = ManifestAnswer | RelayAnswer;

/** How often a tag may be rebuilt under one request before we give up publishing it. */
const PUBLISH_ROUNDS = 3;

/** Carries the decision out. Whatever fails on the way is one more fact, and it is decided again. */
export class TagResolver {
  constructor(private readonly parts: Parts) {}

  /** `reference` is a digest only under `pushTo: upstream`, where a pull by digest publishes too. */
  async resolve(view: RepositoryView, reference: string): Promise<Answer> {
    const { local, publisher, log } = this.parts;
    const turn = local.nextTurn();
    let inquiry = await Inquiry.open(this.parts, view, reference);
    for (let published = 0; ;) {
      const decision = await inquiry.decide();
      if (decision.do === 'publish') {
        if (published++ === PUBLISH_ROUNDS)
          throw badGateway(`${inquiry.facts.name} kept changing while it was pushed; pull again`);
        await publisher.publish(view, reference, inquiry.image!);
        if (isDigest(reference)) return { source: 'local' };
        inquiry = await Inquiry.open(this.parts, view, reference);
        continue;
      }
      if (!isDigest(reference)) await this.record(inquiry, turn);
      const answer = await this.carryOut(inquiry, decision, turn);
      if (!answer) continue;
      if (decision.warn) log.warn(decision.reason);
      if (answer.manifest) await view.store.touch(answer.manifest);
      return answer;
    }
  }

  /** What the daemon and upstream have just said outlasts their next outage. */
  private async record({ view, reference: tag, facts }: Inquiry, turn: number): Promise<void> {
    const { local, manifests } = this.parts;
    const { daemon, upstream, stored, registry } = facts;
    if (daemon.state === 'lacks' && (stored?.given ?? registry.publishes))
      await local.tagRemoved(view, tag, turn, upstream?.state === 'found');
    if (upstream?.state === 'absent' && !registry.keepDeleted) await manifests.forgetTag(view.remote!, tag);
  }

  /** Nothing, where a fact has changed. */
  private async carryOut(
    inquiry: Inquiry,
    decision: Exclude<Decision, { do: 'publish' }>,
    turn: number,
  ): Promise<Answer | undefined> {
    switch (decision.do) {
      case 'fail':
        throw decision.error;
      case 'relay':
        return { source: decision.source as Source };
      case 'deliver':
        return this.deliver(inquiry, turn);
      case 'fetch':
        return decision.copied
          ? this.fetchCopy(inquiry, decision.digest, turn)
          : this.fetch(inquiry, decision.digest);
      case 'serve': {
        const manifest = await inquiry.view.store.linkedManifest(inquiry.view.repository, decision.digest);
        const { facts } = inquiry;
        if (!manifest && facts.stored?.cached === decision.digest) {
          // The copy has just left the store, so upstream is worth the full wait after all.
          facts.stored.cached = facts.upstream = undefined;
          return undefined;
        }
        if (!manifest) throw manifestUnknown(facts.name);
        return { manifest, source: decision.source as Source };
      }
    }
  }

  private async deliver(
    { view, reference, image, facts }: Inquiry,
    turn: number,
  ): Promise<Answer | undefined> {
    const { local, movedTags } = this.parts;
    if (isDigest(reference)) return (await local.reproduce(view, reference)) ?? { source: 'upstream' };
    const known = (facts.daemon as { image: ImageFacts }).image;
    try {
      const answer = await local.supply(view, reference, image!, turn);
      if (known.origin !== 'built') void movedTags.check(view, reference, image!);
      return answer;
    } catch (error) {
      Object.assign(known, { failure: error, delivered: undefined });
      return undefined;
    }
  }

  private async fetch({ view, reference, facts }: Inquiry, digest: Digest): Promise<Answer | undefined> {
    try {
      const answer = await this.parts.manifests.fetchTag(view.remote!, reference, digest);
      if (!answer) facts.upstream = { state: 'absent' };
      return answer;
    } catch (error) {
      // Docker Hub answers the HEAD and then refuses the GET with 429.
      facts.upstream = verdictFrom(error, view.remote!);
      return undefined;
    }
  }

  private async fetchCopy(
    { view, reference, image, facts }: Inquiry,
    digest: Digest,
    turn: number,
  ): Promise<Answer> {
    const { digests, local, movedTags } = this.parts;
    const answer = await digests.fromUpstream(view, digest);
    if (!answer) throw manifestUnknown(`${facts.name}@${digest}`);
    if (image && !isDigest(reference)) {
      await local.gaveCopy(view, reference, image, digest, turn);
      void movedTags.check(view, reference, image);
    }
    return answer;
  }

  private viewOf({ repository }: ImageName): RepositoryView | undefined {
    const registry = this.parts.settings.registries.find(repository.registry);
    return registry && this.parts.views.of(registry, repository, 'puller');
  }

  /** Whether the daemon's image decides the answer, or might if the daemon could be asked. */
  async concernsBuild(view: RepositoryView, tag: string): Promise<boolean> {
    const inquiry = await Inquiry.open(this.parts, view, tag);
    const { daemon } = inquiry.facts;
    if (daemon.state !== 'down')
      return daemon.state === 'has' || (daemon.state === 'silent' && daemon.everBuilt);
    const { given } = await inquiry.stored();
    return given !== undefined && !given.removed;
  }

  /** Does now what the next pull would wait for, short of publishing. */
  async deliverAhead(name: ImageName): Promise<void> {
    const view = this.viewOf(name);
    if (view?.registry.pushTo !== 'store') return;
    const turn = this.parts.local.nextTurn();
    const inquiry = await Inquiry.open(this.parts, view, name.reference);
    if (inquiry.image && (await inquiry.decide()).do === 'deliver')
      await this.parts.local.supply(view, name.reference, inquiry.image, turn);
  }
}
