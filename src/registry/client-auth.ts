import { limits } from '../config/limits.js';
import type { ExpectedPushes } from '../daemon/expected-pushes.js';
import { type Credentials, parseBasic } from '../oci/auth.js';
import { denied, RegistryError } from '../oci/errors.js';
import { readAtMost } from '../oci/range.js';
import { type Identity, isRefusal } from '../upstream/endpoint.js';
import type { Upstream } from '../upstream/upstream.js';
import { jsonReply, type Reply } from './reply.js';
import { bodyOf, locationOf, type RegistryRequest } from './request.js';
import { TOKEN_PATH } from './route.js';
import type { TokenClaims, TokenIssuer } from './token-issuer.js';

/** Who a client says it is, as far as the registry goes. */
export interface Caller {
  /** In whose name its reads go upstream. */
  identity: Identity;
  claims?: TokenClaims;
  /** It is asking on behalf of a push, so only the real destination may answer. */
  pushing: boolean;
}

/** containerd's pusher, which Docker and BuildKit use, first asks with a HEAD for the one type that it has. */
function isPushCheck({ method, headers }: RegistryRequest): boolean {
  const isPusher = /containerd|buildkit/i.test(headers['user-agent'] ?? '');
  return method === 'HEAD' && isPusher && /^[^,]+, \*\/\*$/.test(headers.accept ?? '');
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
    const pushing =
      isPushCheck(request) || (claims?.scopes.some((scope) => /[:,]push(,|$)/.test(scope)) ?? false);
    if (credentials && !this.expectedPushes.isSecret(credentials) && !isBlank(credentials)) {
      return { identity: { kind: 'client', credentials }, claims, pushing };
    }
    const isForeign = authorization && !claims && !credentials;
    return { identity: isForeign ? { kind: 'verbatim', authorization } : { kind: 'proxy' }, claims, pushing };
  }

  isDaemon(request: RegistryRequest): boolean {
    const claims = this.tokens.open(request.headers.authorization);
    return this.expectedPushes.isSecret(
      typeof claims === 'object' ? claims.credentials : parseBasic(request.headers.authorization),
    );
  }

  /** Sends the client to our token endpoint. */
  challenge(request: RegistryRequest, message: string, scope?: string, alreadyTried = false): RegistryError {
    if (request.portLogin) return denied(message);
    const parameters = [
      `realm="${request.origin}${locationOf(request, TOKEN_PATH)}"`,
      'service="autoregistry"',
    ];
    if (scope) parameters.push(`scope="${scope}"`);
    // Without an error, containerd asks five more times.
    if (alreadyTried) parameters.push('error="insufficient_scope"');
    return new RegistryError(401, 'UNAUTHORIZED', message, {
      'www-authenticate': `Bearer ${parameters.join(',')}`,
    });
  }

  /** Passes upstream's refusal on, so that a client that has credentials gets to show them. */
  refusal(
    request: RegistryRequest,
    caller: Caller,
    message: string,
    scope?: string,
    upstreams?: string,
  ): RegistryError {
    if (caller.identity.kind !== 'verbatim' || !upstreams)
      return this.challenge(request, message, scope, Boolean(caller.claims));
    return new RegistryError(401, 'UNAUTHORIZED', message, { 'www-authenticate': upstreams });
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
      const answer = await upstream.home.send({
        method: 'GET',
        path: '/v2/',
        scopes,
        identity: { kind: 'client', credentials },
      });
      answer.discard();
      if (isRefusal(answer.status))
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
