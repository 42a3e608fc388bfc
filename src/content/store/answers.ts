import type { Digest } from '../../base/oci/digest.js';
import type { Manifest } from '../../base/oci/manifest.js';
import type { Source } from '../../base/status/format.js';
import type { Content } from './backend.js';

export interface ManifestAnswer {
  manifest: Manifest;
  source: Source;
}

/** The request goes to upstream as it is. `source` says whose image will come back. */
export interface PassThrough {
  manifest?: undefined;
  /** Upstream has answered a HEAD already, with this. */
  head?: { digest: Digest; mediaType: string; size: number };
  source: Source;
}

export interface BlobAnswer {
  content: Content;
  source: Source;
}
