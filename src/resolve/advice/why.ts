import { messageOf } from '../../base/errors.js';
import { type Digest, isDigest } from '../../base/oci/digest.js';
import { formatImageName, type ImageName, isLocalhost } from '../../base/oci/reference.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Ownership, Source } from '../../base/status/format.js';
import type { ManifestCache } from '../../content/cache/manifest-cache.js';
import type { RepositoryViews } from '../../content/repository-view.js';
import type { ImageOrigin } from '../../content/store/rows.js';
import type { Holding } from '../../content/supplier.js';
import type { Keychain } from '../../content/upstream/login/keychain.js';
import type { UpstreamRepository } from '../../content/upstream/repository.js';
import type { Verdict } from '../../content/upstream/verdict.js';
import type { LaptopSuppliers } from '../../team/gateway/laptop-suppliers.js';
import type { LinkStatus } from '../../team/laptop/gateway-link.js';
import type { DigestResolver } from '../digest-resolver.js';
import { TagLookup } from '../tag-lookup.js';
import type { TagResolver } from '../tag-resolver.js';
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
  /** On a connected laptop, for one of its names: the link, with that name's build. */
  gateway?: LinkStatus;
  daemon?: { state: Holding['state']; origin?: ImageOrigin; id?: Digest; cause?: string };
  stored?: Digest;
  upstream?: { digest?: Digest; problem?: string };
  credentials?: string;
  notes: string[];
}

interface Parts {
  settings: Pick<Settings, 'access'>;
  tags: TagResolver;
  manifests: ManifestCache;
  laptops: LaptopSuppliers;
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
    const { builds: patterns } = this.parts.settings.access;
    const notes =
      isLocalhost(repository.registry) && patterns.length === 0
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
      this.parts.tags.lookUp(view, reference, { patient: false }),
      remote && this.parts.manifests.verdict(remote, reference, false),
    ]);
    const { facts } = lookup;
    if (!registry.passesThrough) facts.upstream = theirs;
    const finding = await (isDigest(reference) && !registry.passesThrough
      ? this.forDigest(lookup, reference)
      : this.forTag(lookup, theirs));
    const { build } = lookup;
    const hint = finding.source === 'none' && !isDigest(reference) && (await this.parts.hints.nearest(image));
    if (hint) notes.push(hint);
    const owner = await this.parts.laptops.ownershipOf(image);
    if (owner?.warning) notes.push(owner.warning);
    if (!owner && patterns.length > 0 && !isDigest(reference))
      notes.push(
        `no laptop supplies this name; users' names are ${patterns.map(({ text }) => text).join(', ')}`,
      );
    const isRefused = finding.source === 'local' && owner?.problem && !build?.delivered;
    const refusal = isRefused && {
      source: 'none' as const,
      rule: `${owner.user}'s newest build was refused; the next pull tries again`,
    };
    if (!owner && !registry.isLocal(repository))
      notes.push(`the local list of ${registry.name} leaves out ${repository.path}`);
    const copy = !registry.passesThrough && build?.origin !== 'built' && build?.details;
    if (remote && copy && (await hasMoved(remote, reference, copy).catch(() => false)))
      notes.push(movedNotice(name));
    return {
      image: name,
      intercepted: true,
      ...finding,
      ...refusal,
      owner,
      daemon: {
        state: facts.supplier.state,
        id: build?.details?.id,
        origin: build?.origin,
        cause: 'cause' in facts.supplier ? facts.supplier.cause : undefined,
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
    const { last, pushed, cached } = await lookup.stored();
    const delivered = lookup.build?.delivered;
    const stored =
      decision.do === 'serve'
        ? decision.digest
        : (delivered ?? cached ?? pushed?.digest ?? (last?.whole ? last.digest : undefined));
    const willFail = decision.do === 'pass' && theirs?.state !== 'found';
    return { source: willFail ? 'none' : decision.source, rule: decision.reason, stored };
  }

  private async forDigest({ view, facts }: TagLookup, digest: Digest): Promise<Finding> {
    const stored = await this.parts.digests.storedManifest(view, digest);
    if (stored) return { source: stored.source, rule: 'the store has this digest', stored: digest };
    if (facts.supplier.state === 'has')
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
