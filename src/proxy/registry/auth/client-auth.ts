import { jsonReply, type Reply } from '../../../base/http/reply.js';
import { limits } from '../../../base/limits.js';
import { type Credentials, parseBasic } from '../../../base/oci/auth.js';
import { denied, RegistryError } from '../../../base/oci/errors.js';
import { readAtMost } from '../../../base/oci/range.js';
import { pingCall } from '../../../content/upstream/endpoint.js';
import type { Upstream } from '../../../content/upstream/failover.js';
import type { UpstreamRefusal } from '../../../content/upstream/http/errors.js';
import type { Identity } from '../../../content/upstream/login/identities.js';
import type { ExpectedPushes } from '../../../docker/delivery/push/expected-pushes.js';
import { bodyOf, locationOf, type RegistryRequest } from '../request.js';
import { delegatesLogin, isRegistryClient, waitsForChallenge } from '../requester.js';
import { TOKEN_PATH } from '../route.js';
import type { TokenClaims, TokenIssuer } from './token-issuer.js';

/** The registry login that a client has sent, if any. */
export interface Caller {
  /** The identity under which its reads go upstream. */
  identity: Identity;
  claims?: TokenClaims;
}

/** Lets clients bring their own credentials without requiring any. docs/credentials.md has the reasons. */
export class ClientAuth {
  constructor(
    private readonly tokens: TokenIssuer,
    private readonly expectedPushes: ExpectedPushes,
  ) {}

  identify(request: RegistryRequest): Caller {
    const { authorization } = request;
    const claims = this.tokens.open(authorization);
    if (claims === 'invalid' || (claims && claims.registry !== (request.registry?.name ?? ''))) {
      throw this.challenge(request, 'the token has expired');
    }
    const credentials = claims ? claims.credentials : parseBasic(authorization);
    if (credentials && !this.expectedPushes.isSecret(credentials) && !isBlank(credentials))
      return { identity: { kind: 'client', credentials }, claims };
    if (authorization && !claims && !credentials) return { identity: { kind: 'verbatim', authorization } };
    const final = Boolean(authorization) || request.portLogin;
    return {
      identity: {
        kind: 'proxy',
        final,
        mayHoldSecret: !final && waitsForChallenge(request.headers),
        answersChallenge: !final && isRegistryClient(request.headers),
      },
      claims,
    };
  }

  isDaemon(request: RegistryRequest): boolean {
    const { authorization = '' } = request.headers;
    if (this.expectedPushes.isSecret({ username: '', password: authorization.replace(/^Bearer /, '') }))
      return true;
    const claims = this.tokens.open(request.headers.authorization);
    return this.expectedPushes.isSecret(
      typeof claims === 'object' ? claims.credentials : parseBasic(request.headers.authorization),
    );
  }

  /** Sends the client to our token endpoint. */
  challenge(request: RegistryRequest, message: string, scope?: string, alreadyTried = false): RegistryError {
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
  wouldChallenge(
    { authorization, portLogin }: RegistryRequest,
    { status, wantsLogin }: UpstreamRefusal,
  ): boolean {
    return status === 401 || (wantsLogin && !authorization && !portLogin);
  }

  /**
   * The error to send when upstream has refused: its own status and message, or a challenge that lets the client try
   * its credentials.
   */
  refusal(
    request: RegistryRequest,
    { identity, claims }: Caller,
    error: UpstreamRefusal,
    scope: string,
  ): RegistryError {
    if (!this.wouldChallenge(request, error)) return error;
    // Our token endpoint exists only through the proxy, and upstream's can be reached by any route.
    const needsUpstreams =
      identity.kind === 'verbatim' || (delegatesLogin(request.headers) && !request.portLogin);
    if (!needsUpstreams || !error.challenge)
      return this.challenge(request, error.message, scope, Boolean(claims));
    // For a client that has sent no login, the challenge's `error` is about the proxy's own attempt.
    const challenge = request.authorization
      ? error.challenge
      : error.challenge.replace(/,\s*error="[^"]*"/, '');
    return new RegistryError(401, 'UNAUTHORIZED', error.message, { 'www-authenticate': challenge });
  }

  async issueToken(request: RegistryRequest, upstream?: Upstream): Promise<Reply> {
    const posted = request.method === 'POST';
    const body = posted && (await readAtMost(bodyOf(request), limits.tokenBytes, 'the token request'));
    const form = body ? new URLSearchParams(body.toString()) : request.query;
    const given = posted ? credentialsIn(form) : parseBasic(request.authorization);
    const credentials = given && !isBlank(given) ? given : undefined;
    const scopes = form.getAll('scope').flatMap((scope) => scope.split(' ').filter(Boolean));
    // A request with no scope is `docker login`, which must fail for a wrong password.
    if (upstream && credentials && scopes.length === 0 && !this.expectedPushes.isSecret(credentials)) {
      const answer = await upstream.home.read({
        ...pingCall(upstream.timeouts),
        identity: { kind: 'client', credentials },
      });
      answer.response?.discard();
      if (answer.kind === 'unavailable') throw answer.error;
      if (answer.kind === 'refused')
        throw new RegistryError(401, 'UNAUTHORIZED', `${upstream.registry.name} refuses this login`);
    }
    const token = this.tokens.seal({ registry: request.registry?.name ?? '', scopes, credentials });
    const answer = { token, access_token: token, expires_in: 3600, issued_at: new Date().toISOString() };
    return jsonReply(answer, { 'cache-control': 'no-store' });
  }
}

const isBlank = (credentials: Credentials): boolean => 'password' in credentials && !credentials.password;

function credentialsIn(form: URLSearchParams): Credentials | undefined {
  const refreshToken = form.get('refresh_token');
  return refreshToken
    ? { refreshToken }
    : { username: form.get('username') ?? '', password: form.get('password') ?? '' };
}
