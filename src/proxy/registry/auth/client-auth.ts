import { jsonReply, type Reply } from '../../../base/http/reply.js';
import { limits } from '../../../base/limits.js';
import { type Credentials, parseBasic } from '../../../base/oci/auth.js';
import { RegistryError } from '../../../base/oci/errors.js';
import { readAtMost } from '../../../base/oci/range.js';
import { pingCall } from '../../../content/upstream/endpoint.js';
import type { UpstreamPool } from '../../../content/upstream/pool.js';
import type { ExpectedPushes } from '../../../docker/delivery/push/expected-pushes.js';
import { bodyOf, type RegistryRequest } from '../request.js';
import { isRegistryClient, waitsForChallenge } from '../requester.js';
import { type Caller, challenge } from './challenges.js';
import type { TokenIssuer } from './token-issuer.js';

/** Lets clients bring their own credentials without requiring any. docs/security.md has the reasons. */
export class ClientAuth {
  constructor(
    private readonly tokens: TokenIssuer,
    private readonly expectedPushes: ExpectedPushes,
    private readonly upstreams: UpstreamPool,
  ) {}

  identify(request: RegistryRequest): Caller {
    const { authorization } = request;
    const claims = this.tokens.open(authorization);
    if (claims === 'invalid' || (claims && claims.registry !== (request.registry?.name ?? ''))) {
      throw challenge(request, 'the token has expired');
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

  async issueToken(request: RegistryRequest): Promise<Reply> {
    const upstream = request.registry && this.upstreams.of(request.registry);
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
