import type { Registry } from '../config/registries.js';
import type { Manifest } from '../oci/manifest.js';
import type { Repository } from '../oci/reference.js';
import type { Source } from '../status/format.js';
import type { Content } from '../store/store.js';
import type { UpstreamRepository } from '../upstream/upstream-repository.js';

/** A repository as one client may see it. */
export interface RepositoryView {
  registry: Registry;
  repository: Repository;
  /** Upstream in that client's name. Absent for `upstream: none`. */
  remote?: UpstreamRepository;
  /** The daemon's own requests never trigger a delivery. */
  fromDaemon: boolean;
}

export interface ManifestAnswer {
  manifest: Manifest;
  source: Source;
}

export interface BlobAnswer {
  content: Content;
  source: Source;
}
