import type { Repository } from '../base/oci/reference.js';
import type { Registries, Registry } from '../base/settings/registries.js';
import type { ImageStore } from './store/image-store.js';
import type { Identity } from './upstream/login/identities.js';
import type { UpstreamPool } from './upstream/pool.js';
import { type OnBehalfOf, UpstreamRepository } from './upstream/repository.js';

/**
 * Who asks.
 * - `puller`: means to run the image.
 * - `reader`: fetches it, with no sign of what for.
 * - `tool`: retags, signs or copies what a registry holds.
 * - `checker`: asks whether something exists, which may be the start of a push.
 * - `pusher`: writes, or has shown that it is about to.
 * - `daemon`: our own daemon, or its builder.
 * - `browser`: a web page.
 */
export type Requester = 'puller' | 'reader' | 'tool' | 'checker' | 'pusher' | 'daemon' | 'browser';

/** Whether this client may be given a supplier's build at all. */
export const mayGetBuilds = (requester: Requester): boolean =>
  ['puller', 'reader', 'tool'].includes(requester);

/** A repository as one client sees it: who the client is, and the upstream and the store that serve it. */
export interface RepositoryView {
  registry: Registry;
  repository: Repository;
  requester: Requester;
  /** The upstream repository, read under that client's identity. Undefined for `upstream: none`. */
  remote?: UpstreamRepository;
  /** For a registry with an upstream this is the `Cache`, which looks empty when it fails. */
  store: ImageStore;
  /** The host as the client wrote it, which is tried first because the daemon keeps names as they were typed. */
  spelling?: string;
  /** The client is a node on the daemon's machine, so it has the daemon's platform. */
  isNearbyNode?: boolean;
  /** The client is our own daemon, whatever it is doing. */
  isFromDaemon?: boolean;
}

export class RepositoryViews {
  constructor(
    private readonly registries: Registries,
    private readonly upstreams: UpstreamPool,
    private readonly store: ImageStore,
    private readonly cache: ImageStore,
  ) {}

  /** A repository as a node's pull would see it. Nothing, if its registry is not intercepted. */
  forPull(repository: Repository): RepositoryView | undefined {
    const registry = this.registries.find(repository.registry);
    return registry && this.of(registry, repository, 'puller');
  }

  of(
    registry: Registry,
    repository: Repository,
    requester: Requester,
    identity: Identity = { kind: 'proxy', final: true },
    client?: OnBehalfOf,
  ): RepositoryView {
    const upstream = this.upstreams.of(registry);
    const remote = upstream && new UpstreamRepository(upstream, repository, identity, client);
    return { registry, repository, requester, remote, store: remote ? this.cache : this.store };
  }
}
