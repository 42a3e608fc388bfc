import type { ImageOrigin } from '../daemon/images.js';
import type { Digest } from '../oci/digest.js';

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

export type Verdict =
  | { state: 'found'; digest: Digest; isCached?: boolean; isDaemonsImage?: boolean }
  | { state: 'absent' }
  /** `mayLogIn`: the client has yet to be asked for a login of its own. */
  | { state: 'refused'; error: Error; mayLogIn?: boolean }
  | { state: 'unavailable'; error: Error };

export interface ImageFacts {
  origin: ImageOrigin;
  /** None of its platforms is the daemon's own. */
  foreign: boolean;
  /** The daemon holds its layers, and nothing says that a delivery would fail. */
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
  /** What the daemon last gave for the tag. It may have `removed` the tag since, and a `copied` one is upstream's. */
  given?: { digest: Digest; time: number; whole: boolean; removed?: boolean; copied?: boolean };
  pushed?: { digest: Digest; time: number };
  cached?: Digest;
}

export interface Facts {
  name: string;
  requester: Requester;
  registry: { hasUpstream: boolean; publishes: boolean; keepDeleted: boolean };
  daemon: DaemonFacts;
  // The rest costs time, so it is looked up only when the decision asks for it.
  stored?: StoredFacts;
  /** On the tag. */
  upstream?: Verdict;
  /** On the digest of the daemon's image. */
  copy?: Verdict;
}
