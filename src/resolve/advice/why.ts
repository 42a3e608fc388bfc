import { messageOf } from '../../base/errors.js';
import { type Digest, isDigest } from '../../base/oci/digest.js';
import { formatImageName, type ImageName, isLocalhost } from '../../base/oci/reference.js';
import type { Ownership, Source } from '../../base/status/format.js';
import type { RepositoryViews } from '../../content/repository-view.js';
import type { ImageOrigin } from '../../content/store/rows.js';
import type { Keychain } from '../../content/upstream/login/keychain.js';
import type { UpstreamRepository } from '../../content/upstream/repository.js';
import type { Verdict } from '../../content/upstream/verdict.js';
import type { DigestResolver } from '../digest-resolver.js';
import type { DaemonFacts } from '../facts.js';
import { type FactSources, TagLookup } from '../tag-lookup.js';
import { hasMoved, movedNotice } from './moved-tags.js';
import type { NameHints } from './name-hints.js';

export interface Explanation {
  image: string;
  intercepted: boolean;
  /** `none` means that the pull would fail. */
  source: Source | 'tunnel' | 'none';
  rule: string;
  /** Set if a user's laptop supplies the name. `daemon` is then about that laptop. */
  owner?: Ownership;
  daemon?: { state: DaemonFacts['state']; origin?: ImageOrigin; id?: Digest; cause?: string };
  stored?: Digest;
  upstream?: { digest?: Digest; problem?: string };
  credentials?: string;
  notes: string[];
}

interface Parts {
  sources: FactSources;
  keychain: Keychain;
  views: RepositoryViews;
  digests: DigestResolver;
  hints: NameHints;
}

type Finding = Pick<Explanation, 'source' | 'rule' | 'stored'>;

/** Says what a pull would get, without delivering, publishing or caching anything. */
export class Explainer {
  constructor(private readonly parts: Parts) {}

  async explain(image: ImageName): Promise<Explanation> {
    const { repository, reference } = image;
    const name = formatImageName(image);
    const notes = isLocalhost(repository.registry)
      ? [
          `containerd never sends ${repository.registry} through HTTPS_PROXY; nodes need a mirror for it: autoregistry attach CLUSTER`,
        ]
      : [];
    const view = this.parts.views.forPull(repository);
    if (!view) {
      const rule = `${repository.registry} is not intercepted, so its traffic is tunnelled and local builds are not served`;
      return {
        image: name,
        intercepted: false,
        source: 'tunnel',
        rule,
        notes: [`add it: autoregistry add ${repository.registry}`, ...notes],
      };
    }
    const { registry, remote } = view;
    const [lookup, theirs] = await Promise.all([
      TagLookup.open(this.parts.sources, view, reference, false),
      remote && this.parts.sources.manifests.verdict(remote, reference, false),
    ]);
    const { facts, image: held } = lookup;
    if (registry.pushTo === 'store') facts.upstream = theirs;
    const finding = await (isDigest(reference) && registry.pushTo === 'store'
      ? this.forDigest(lookup, reference)
      : this.forTag(lookup, theirs));
    const origin = facts.daemon.state === 'has' ? facts.daemon.image.origin : undefined;
    const hint = finding.source === 'none' && !isDigest(reference) && (await this.parts.hints.nearest(image));
    if (hint) notes.push(hint);
    const owner = await this.parts.sources.laptops.ownershipOf(image);
    if (owner?.warning) notes.push(owner.warning);
    if (!owner && !registry.isLocal(repository))
      notes.push(`the local list of ${registry.name} leaves out ${repository.path}`);
    if (
      remote &&
      held &&
      origin !== 'built' &&
      (await hasMoved(remote, reference, held).catch(() => false)) &&
      registry.pushTo === 'store'
    )
      notes.push(movedNotice(name));
    return {
      image: name,
      intercepted: true,
      ...finding,
      owner,
      daemon: {
        state: facts.daemon.state,
        id: held?.id,
        origin,
        cause: 'cause' in facts.daemon ? facts.daemon.cause : undefined,
      },
      upstream: describeVerdict(theirs),
      credentials: remote && this.credentialsOf(remote),
      notes,
    };
  }

  private credentialsOf({ upstream: { registry, home }, repository }: UpstreamRepository): string {
    try {
      const { keychain } = this.parts;
      const hosts = [registry.name, home.endpoint.url.host];
      const [place = { description: 'none (no docker login)' }] = hosts.flatMap((host) =>
        keychain.places(registry.credentials, host, repository.path),
      );
      return `${place.description}; a client that brings its own uses those`;
    } catch (error) {
      return `none: ${messageOf(error)}`;
    }
  }

  private async forTag(lookup: TagLookup, theirs?: Verdict): Promise<Finding> {
    const decision = await lookup.decide();
    const { daemon } = lookup.facts;
    const { given, pushed, cached } = await lookup.stored();
    const delivered = daemon.state === 'has' ? daemon.image.delivered : undefined;
    const stored =
      decision.do === 'serve'
        ? decision.digest
        : (delivered ?? cached ?? pushed?.digest ?? (given?.whole ? given.digest : undefined));
    const willFail = decision.do === 'pass' && theirs?.state !== 'found';
    return { source: willFail ? 'none' : decision.source, rule: decision.reason, stored };
  }

  private async forDigest({ view, facts }: TagLookup, digest: Digest): Promise<Finding> {
    const stored = await this.parts.digests.storedManifest(view, digest);
    if (stored) return { source: stored.source, rule: 'the store has this digest', stored: digest };
    if (facts.daemon.state === 'has')
      return {
        source: 'local',
        rule: 'the daemon knows this digest; it is served if delivery gives the same one',
      };
    return facts.upstream?.state === 'found'
      ? { source: 'upstream', rule: 'neither the store nor the daemon has this digest, but upstream does' }
      : { source: 'none', rule: 'nobody has this digest' };
  }
}

function describeVerdict(verdict?: Verdict): Explanation['upstream'] {
  if (!verdict) return { problem: 'none (upstream: none)' };
  if (verdict.state === 'found') return { digest: verdict.digest };
  return { problem: verdict.state === 'absent' ? 'not found' : verdict.error.message };
}
