import { denied, RegistryError } from '../../../base/oci/errors.js';
import type { UpstreamRefusal } from '../../../content/upstream/http/errors.js';
import type { Identity } from '../../../content/upstream/login/identities.js';
import { locationOf, type RegistryRequest } from '../request.js';
import { delegatesLogin } from '../requester.js';
import { TOKEN_PATH } from '../route.js';
import type { TokenClaims } from './token-issuer.js';

/** The registry login that a client has sent, if any. */
export interface Caller {
  /** The identity under which its reads go upstream. */
  identity: Identity;
  claims?: TokenClaims;
}

/** Sends the client to our token endpoint. */
export function challenge(
  request: RegistryRequest,
  message: string,
  scope?: string,
  alreadyTried = false,
): RegistryError {
  if (request.portLogin) return denied(message);
  const parameters = [
    `realm="${request.baseUrl}${locationOf(request, TOKEN_PATH)}"`,
    'service="autoregistry"',
  ];
  if (scope) parameters.push(`scope="${scope}"`);
  // Without an `error` in the challenge, containerd would try five more times.
  if (alreadyTried) parameters.push('error="insufficient_scope"');
  return new RegistryError(401, 'UNAUTHORIZED', message, {
    'www-authenticate': `Bearer ${parameters.join(',')}`,
  });
}

/**
 * Whether to answer upstream's refusal with a challenge. A client that has sent no credentials yet may have some.
 * And a 401 always needs our own challenge, since upstream's would send the client to another token service.
 */
export function wouldChallenge(
  { authorization, portLogin }: RegistryRequest,
  { status, wantsLogin }: UpstreamRefusal,
): boolean {
  return status === 401 || (wantsLogin && !authorization && !portLogin);
}

/**
 * The error to send when upstream has refused: its own status and message, or a challenge that lets the client try
 * its credentials.
 */
export function refusalFor(
  request: RegistryRequest,
  { identity, claims }: Caller,
  error: UpstreamRefusal,
  scope: string,
): RegistryError {
  if (!wouldChallenge(request, error)) return error;
  // Our token endpoint exists only through the proxy, and upstream's can be reached by any route.
  const needsUpstreams =
    identity.kind === 'verbatim' || (delegatesLogin(request.headers) && !request.portLogin);
  if (!needsUpstreams || !error.challenge) return challenge(request, error.message, scope, Boolean(claims));
  // For a client that has sent no login, the challenge's `error` is about the proxy's own attempt.
  const theirs = request.authorization ? error.challenge : error.challenge.replace(/,\s*error="[^"]*"/, '');
  return new RegistryError(401, 'UNAUTHORIZED', error.message, { 'www-authenticate': theirs });
}
