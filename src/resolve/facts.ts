import type { Digest } from '../base/oci/digest.js';
import type { Requester } from '../content/repository-view.js';
import type { Holding, LastBuild } from '../content/supplier.js';
import type { Verdict } from '../content/upstream/verdict.js';

export interface StoredFacts {
  last?: LastBuild;
  pushed?: { digest: Digest; time: number };
  cached?: Digest;
}

/** What `decide` is told about one request for a tag. */
export interface Facts {
  name: string;
  requester: Requester;
  registry: { hasUpstream: boolean; publishes: boolean; keepDeleted: boolean };
  /** The user whose laptop supplies the name. A `cause` in `supplier` is then a whole sentence. */
  owner?: string;
  supplier: Holding;
  // The rest costs time, so it is looked up only when the decision asks for it.
  stored?: StoredFacts;
  /** What upstream says of the tag. */
  upstream?: Verdict;
  /** What upstream says of the digest of the supplier's image. */
  copy?: Verdict;
}
