import type { Digest } from '../base/oci/digest.js';
import type { ImageOrigin } from '../content/store/rows.js';
import type { Verdict } from '../content/upstream/verdict.js';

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

export interface ImageFacts {
  origin: ImageOrigin;
  /** None of its platforms is the daemon's own. */
  foreign: boolean;
  /** It came from this repository, where its digest may have more platforms than the daemon holds. */
  mayLackPlatforms?: boolean;
  /** Set if it has several platforms, and the client is known to run none of them. */
  misfit?: Error;
  /** The daemon holds the image's layers, the store works, and no delivery of it has failed lately. */
  deliverable: boolean;
  /** What an earlier delivery gave, if that is still stored. */
  delivered?: Digest;
  /** Why this request's delivery failed. */
  failure?: Error;
}

export type DaemonFacts =
  | { state: 'has'; image: ImageFacts }
  | { state: 'lacks' }
  | { state: 'not asked' }
  | { state: 'down'; cause: string }
  | { state: 'silent'; cause: string; everBuilt: boolean };

export interface StoredFacts {
  /**
   * The image that the daemon last had for the tag. `whole`: all of it is still stored. `removed`: the daemon has
   * lost the tag since. `copied`: it was served from upstream.
   */
  given?: {
    digest: Digest;
    time: number;
    whole: boolean;
    removed?: boolean;
    copied?: boolean;
    problem?: string;
  };
  pushed?: { digest: Digest; time: number };
  cached?: Digest;
}

export interface Facts {
  name: string;
  requester: Requester;
  registry: { hasUpstream: boolean; publishes: boolean; keepDeleted: boolean };
  /** The user whose laptop supplies the name. `daemon` is then about that laptop, and its `cause` is a whole sentence. */
  owner?: string;
  daemon: DaemonFacts;
  // The rest costs time, so it is looked up only when the decision asks for it.
  stored?: StoredFacts;
  /** What upstream says of the tag. */
  upstream?: Verdict;
  /** What upstream says of the digest of the daemon's image. */
  copy?: Verdict;
}
