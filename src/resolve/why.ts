import { messageOf } from '../async/failure.js';
import type { Settings } from '../config/settings.js';
import type { ImageOrigin } from '../daemon/images.js';
import { type Digest, isDigest } from '../oci/digest.js';
import { formatImageName, type ImageName, isLocalhost } from '../oci/reference.js';
import type { Source } from '../status/format.js';
import type { UpstreamRepository } from '../upstream/upstream-repository.js';
import type { Upstreams } from '../upstream/upstreams.js';
import type { Views } from './answer.js';
import type { DigestResolver } from './digest-resolver.js';
import type { DaemonFacts, Verdict } from './facts.js';
import { type FactSources, Inquiry } from './inquiry.js';
import { hasMoved, movedNotice } from './moved-tags.js';
import type { NameHints } from './name-hints.js';

export interface Explanation {
  image: string;
  intercepted: boolean;
  /** `none` means that the pull would fail. */
  source: Source | 'tunnel' | 'none';
  rule: string;
  daemon?: { state: DaemonFacts['state']; origin?: ImageOrigin; id?: Digest; cause?: string };
  stored?: Digest;
  upstream?: { digest?: Digest; problem?: string };
  credentials?: string;
  notes: string[];
}

interface Parts extends FactSources {
  settings: Settings;
  upstreams: Upstreams;
  views: Views;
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
    const registry = this.parts.settings.registries.find(repository.registry);
    if (!registry) {
      const rule = `${repository.registry} is not intercepted, so its traffic is tunnelled and local builds are not served`;
      return {
        image: name,
        intercepted: false,
        source: 'tunnel',
        rule,
        notes: [`add it: autoregistry add ${repository.registry}`, ...notes],
      };
    }
    const view = this.parts.views.of(registry, repository, 'puller');
    const { remote } = view;
    const [inquiry, theirs] = await Promise.all([
      Inquiry.open(this.parts, view, reference, false),
      remote && this.parts.manifests.verdict(remote, reference, false),
    ]);
    const { facts, image: held } = inquiry;
    if (registry.pushTo === 'store') facts.upstream = theirs;
    const finding = await (isDigest(reference) && registry.pushTo === 'store'
      ? this.forDigest(inquiry, reference)
      : this.forTag(inquiry, theirs));
    const origin = facts.daemon.state === 'has' ? facts.daemon.image.origin : undefined;
    const hint = finding.source === 'none' && !isDigest(reference) && (await this.parts.hints.nearest(image));
    if (hint) notes.push(hint);
    if (!registry.isLocal(repository))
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
      const { keychain } = this.parts.upstreams;
      const hosts = [registry.name, home.endpoint.url.host];
      const [place = { description: 'none (no docker login)' }] = hosts.flatMap((host) =>
        keychain.places(registry.credentials, host, repository.path),
      );
      return `${place.description}; a client that brings its own uses those`;
    } catch (error) {
      return `none: ${messageOf(error)}`;
    }
  }

  private async forTag(inquiry: Inquiry, theirs?: Verdict): Promise<Finding> {
    const decision = await inquiry.decide();
    const { daemon } = inquiry.facts;
    const { given, pushed, cached } = await inquiry.stored();
    const delivered = daemon.state === 'has' ? daemon.image.delivered : undefined;
    const stored =
      decision.do === 'serve'
        ? decision.digest
        : (delivered ?? cached ?? pushed?.digest ?? (given?.whole ? given.digest : undefined));
    const willFail = decision.do === 'relay' && theirs?.state !== 'found';
    return { source: willFail ? 'none' : decision.source, rule: decision.reason, stored };
  }

  private async forDigest({ view, facts }: Inquiry, digest: Digest): Promise<Finding> {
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
