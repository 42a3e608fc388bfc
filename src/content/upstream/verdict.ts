import type { Digest } from '../../base/oci/digest.js';
import { UpstreamRefusal, UpstreamUnavailable } from './http/errors.js';
import type { UpstreamRepository } from './repository.js';

/** What upstream says of a tag or a digest. */
export type Verdict =
  | {
      state: 'found';
      digest: Digest;
      isCached?: boolean;
      isThisBuild?: boolean;
      hasMorePlatforms?: boolean;
    }
  | { state: 'absent' }
  /** `mayLogIn`: the client has yet to be asked for a login of its own. */
  | { state: 'refused'; error: Error; mayLogIn?: boolean; hidesRepository?: boolean }
  | { state: 'unavailable'; error: Error };

/** Turns upstream's refusal or outage into a verdict. Any other error is a fault in the proxy, and is thrown again. */
export function verdictFrom(error: unknown, { identity, client }: UpstreamRepository): Verdict {
  if (error instanceof UpstreamUnavailable) return { state: 'unavailable', error };
  if (!(error instanceof UpstreamRefusal)) throw error;
  const mayLogIn = error.wantsLogin && identity.kind === 'proxy' && !identity.final;
  // The client's own login may yet show the repository.
  const hidesRepository = error.hidesRepository && !(mayLogIn && client.isRegistryClient);
  return { state: 'refused', error, mayLogIn, hidesRepository };
}
