import type { Registry } from '../config/registries.js';
import type { Manifest } from '../oci/manifest.js';
import type { Repository } from '../oci/reference.js';
import type { Source } from '../status/format.js';
import type { ImageStore } from '../store/image-store.js';
import type { Content } from '../store/store.js';
import type { Identity } from '../upstream/identities.js';
import { UpstreamRepository } from '../upstream/upstream-repository.js';
import type { Upstreams } from '../upstream/upstreams.js';
import type { Requester } from './facts.js';

/** A repository as one client may see it. */
export interface RepositoryView {
  registry: Registry;
  repository: Repository;
  requester: Requester;
  /** Upstream in that client's name. Absent for `upstream: none`. */
  remote?: UpstreamRepository;
  /** Where upstream can answer in its place, a store that fails only seems empty. */
  store: ImageStore;
  /** The host as the client wrote it. Docker takes other spellings for other names. */
  spelling?: string;
}

export interface ManifestAnswer {
  manifest: Manifest;
  source: Source;
}

/** The request goes to upstream as it is. `source` says whose image will come back. */
export interface RelayAnswer {
  manifest?: undefined;
  source: Source;
}

export interface BlobAnswer {
  content: Content;
  source: Source;
}

export class Views {
  constructor(
    private readonly upstreams: Upstreams,
    private readonly store: ImageStore,
    private readonly cache: ImageStore,
  ) {}

  of(
    registry: Registry,
    repository: Repository,
    requester: Requester,
    identity: Identity = { kind: 'proxy', final: true },
  ): RepositoryView {
    const upstream = this.upstreams.of(registry);
    const remote = upstream && new UpstreamRepository(upstream, repository, identity);
    return { registry, repository, requester, remote, store: remote ? this.cache : this.store };
  }
}
