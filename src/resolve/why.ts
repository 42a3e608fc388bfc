import { messageOf } from '../async/failure.js';
import type { Settings } from '../config/settings.js';
import type { DaemonAnswer } from '../daemon/daemon.js';
import type { Deliveries } from '../daemon/deliveries.js';
import { type Digest, isDigest } from '../oci/digest.js';
import { formatImageName, type ImageName, isLocalhost } from '../oci/reference.js';
import type { Source } from '../status/format.js';
import type { ImageStore } from '../store/image-store.js';
import { UpstreamUnavailable } from '../upstream/transport.js';
import { UpstreamRepository } from '../upstream/upstream-repository.js';
import type { Upstream } from '../upstream/upstream.js';
import type { Upstreams } from '../upstream/upstreams.js';
import type { RepositoryView } from './answer.js';
import type { LocalBuilds } from './local-builds.js';
import type { ManifestCache } from './manifest-cache.js';
import type { Publisher } from './publisher.js';
import type { Resolver } from './resolver.js';

export interface Explanation {
  image: string;
  intercepted: boolean;
  /** `none` means that the pull would fail. */
  source: Source | 'tunnel' | 'none';
  rule: string;
  daemon?: { state: DaemonAnswer['state'] | 'not asked'; id?: Digest; cause?: string };
  stored?: Digest;
  upstream?: { digest?: Digest; problem?: string };
  credentials?: string;
  notes: string[];
}

interface Parts {
  settings: Settings;
  upstreams: Upstreams;
  store: ImageStore;
  local: LocalBuilds;
  deliveries: Deliveries;
  manifests: ManifestCache;
  resolver: Resolver;
  publisher: Publisher;
}

type Verdict = Pick<Explanation, 'source' | 'rule' | 'stored'>;
type UpstreamView = { digest?: Digest; problem?: string; down?: boolean };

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
        notes: [`add it: autoregistry serve --registry ${repository.registry}`, ...notes],
      };
    }
    const upstream = this.parts.upstreams.of(registry);
    const view = {
      registry,
      repository,
      remote: upstream && new UpstreamRepository(upstream, repository, { kind: 'proxy' }),
      fromDaemon: false,
    };
    const [daemon, theirs] = await Promise.all([
      this.parts.local.ask(view, reference, false),
      lookUp(view.remote, reference),
    ]);
    if (!registry.isLocal(repository))
      notes.push(`the local list of ${registry.name} leaves out ${repository.path}`);
    const decide =
      registry.pushTo === 'upstream' ? 'published' : isDigest(reference) ? 'forDigest' : 'forTag';
    return {
      image: name,
      intercepted: true,
      ...(await this[decide](view, reference, daemon, theirs)),
      daemon: {
        state: registry.isLocal(repository) ? daemon.state : 'not asked',
        id: daemon.state === 'has' ? daemon.image.id : undefined,
        cause: 'cause' in daemon ? daemon.cause : undefined,
      },
      upstream: { digest: theirs.digest, problem: theirs.problem },
      credentials: upstream && this.credentialsOf(upstream),
      notes,
    };
  }

  private credentialsOf({ registry, home }: Upstream): string {
    try {
      const places = [registry.name, home.url.host].map((host) =>
        this.parts.upstreams.keychain.locate(registry.credentials, host),
      );
      const place =
        places.find((candidate) => candidate.helper !== undefined || candidate.credentials) ?? places[0]!;
      return `${place.description}; a client that brings its own uses those`;
    } catch (error) {
      return `none: ${messageOf(error)}`;
    }
  }

  private async forTag(
    view: RepositoryView,
    tag: string,
    daemon: DaemonAnswer,
    theirs: UpstreamView,
  ): Promise<Verdict> {
    const { store, local, deliveries, manifests, resolver } = this.parts;
    const built = await store.catalog.tags.local.get(view.repository.name, tag);
    const last = await resolver.lastStored(view, tag);
    const cached = (await (view.remote && manifests.copyOf(view.remote, tag)))?.digest;
    const stored = last?.manifest.digest ?? cached;
    if (daemon.state === 'has') {
      const delivered = (await deliveries.recorded(daemon.image))?.digest;
      const rule = delivered
        ? 'the daemon has the tag, and that build is in the store'
        : 'the daemon has the tag; the next pull delivers that build';
      return { source: 'local', rule, stored: delivered ?? stored };
    }
    if (daemon.state === 'down' && built) {
      return (await store.has(built.digest))
        ? {
            source: 'local',
            rule: "the daemon is not running, so the tag's last local build is served",
            stored: built.digest,
          }
        : { source: 'none', rule: "the daemon is not running, and the store lacks the tag's last build" };
    }
    if (daemon.state === 'silent' && (await local.everBuilt(view.repository))) {
      return {
        source: 'none',
        rule: 'the daemon does not answer, and this repository has had local builds',
        stored,
      };
    }
    const without =
      daemon.state === 'lacks' ? 'the daemon does not supply the tag' : 'the daemon gives no answer';
    if (theirs.digest) {
      return {
        source: theirs.digest === cached ? 'cache' : 'upstream',
        rule: `${without}, so upstream decides`,
        stored: cached,
      };
    }
    if (theirs.down && cached)
      return {
        source: 'offline',
        rule: `${without} and upstream is down, so the cached copy is served`,
        stored: cached,
      };
    if (last)
      return {
        source: last.source,
        rule: `${without}, nor does upstream, so the last stored copy is served`,
        stored,
      };
    return { source: 'none', rule: `${without}, nor does upstream, and no copy can stand in`, stored };
  }

  private async forDigest(
    view: RepositoryView,
    reference: string,
    daemon: DaemonAnswer,
    theirs: UpstreamView,
  ): Promise<Verdict> {
    const stored = await this.parts.resolver.storedManifest(view, reference as Digest);
    if (stored)
      return { source: stored.source, rule: 'the store has this digest', stored: stored.manifest.digest };
    if (daemon.state === 'has')
      return {
        source: 'local',
        rule: 'the daemon knows this digest; it is served if delivery gives the same one',
      };
    return theirs.digest
      ? { source: 'upstream', rule: 'neither the store nor the daemon has this digest, but upstream does' }
      : { source: 'none', rule: 'nobody has this digest' };
  }

  private async published(
    view: RepositoryView,
    reference: string,
    daemon: DaemonAnswer,
    theirs: UpstreamView,
  ): Promise<Verdict> {
    if (theirs.down)
      return { source: 'none', rule: 'pushTo: upstream passes requests to the backend, which is down' };
    if (daemon.state !== 'has')
      return {
        source: theirs.digest ? 'upstream' : 'none',
        rule: "the daemon does not supply it, so the backend's answer passes through",
      };
    const standing = await this.parts.publisher.standing(view.remote!, reference, daemon.image);
    if (standing === 'pulled')
      return {
        source: 'upstream',
        rule: "the daemon's image was pulled from there, so it never overwrites the tag",
      };
    return {
      source: 'local',
      rule:
        standing === 'current'
          ? "the backend holds the daemon's image"
          : "the next pull publishes the daemon's build to the backend",
    };
  }
}

async function lookUp(remote: UpstreamRepository | undefined, reference: string): Promise<UpstreamView> {
  if (!remote) return { problem: 'none (upstream: none)' };
  try {
    const digest = (await remote.locate(reference))?.digest;
    return digest ? { digest } : { problem: 'not found' };
  } catch (error) {
    return { problem: messageOf(error), down: error instanceof UpstreamUnavailable };
  }
}
