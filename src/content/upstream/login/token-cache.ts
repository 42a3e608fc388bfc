import { LRUCache } from 'lru-cache';
import * as z from 'zod';
import { SingleFlight } from '../../../base/async/single-flight.js';
import { limits } from '../../../base/limits.js';
import { parseHttpUrl } from '../../../base/net/urls.js';
import { basicHeader, type Challenge, type Credentials, type Login } from '../../../base/oci/auth.js';
import { hashName } from '../../../base/oci/digest.js';
import { parseJson } from '../../../base/oci/manifest.js';
import { isLocalhost } from '../../../base/oci/reference.js';
import type { Timeouts } from '../../../base/timeouts.js';
import { readSmall } from '../http/bodies.js';
import { isPage, meaningOf } from '../http/classify.js';
import { Uncacheable, UpstreamUnavailable } from '../http/errors.js';
import type { Response, Transport } from '../http/transport.js';

type Bearer = Extract<Challenge, { scheme: 'bearer' }>;

/** A token, or the service's refusal. */
export type TokenAnswer = { token: string } | { token?: undefined; status: number; body: Buffer };

const answer = z.object({
  token: z.string().nullish(),
  access_token: z.string().nullish(),
  expires_in: z.coerce.number().optional().catch(undefined),
});

/** Bearer tokens from token services, kept by scope and login until shortly before they end. */
export class TokenCache {
  private readonly cache = new LRUCache<string, TokenAnswer & { fetchedAt: number }>({
    maxSize: 2 * 1024 * 1024,
    sizeCalculation: (entry) => 200 + (entry.token ?? entry.body).length,
  });
  private readonly requests = new SingleFlight<TokenAnswer>();

  constructor(
    private readonly transport: Transport,
    private readonly registry: URL,
    private readonly timeouts: Timeouts,
  ) {}

  /** Gives a cached token or a new one. `notBefore`, from `performance.now`, rules out those that are older. */
  async get(
    { realm, service }: Bearer,
    scopes: string[],
    credentials?: Credentials,
    notBefore = 0,
  ): Promise<TokenAnswer> {
    if (credentials && 'registryToken' in credentials) return { token: credentials.registryToken };
    const key = hashName(JSON.stringify([realm, service, scopes, credentials]));
    const known = this.cache.get(key);
    if (known && known.fetchedAt >= notBefore) return known;
    return this.requests.run(key, async () => {
      const [fetched, ttl] = await this.fetch(realm, service, scopes, credentials);
      this.cache.set(key, { ...fetched, fetchedAt: performance.now() }, { ttl });
      return fetched;
    });
  }

  private async fetch(
    realm: string,
    service: string | undefined,
    scopes: string[],
    credentials?: Login | { refreshToken: string },
  ): Promise<[TokenAnswer, ttl: number]> {
    const url = parseHttpUrl(realm);
    if (!url)
      throw new UpstreamUnavailable(`${this.registry.host} names a token service that is no HTTP URL`);
    if (
      credentials &&
      url.protocol === 'http:' &&
      this.registry.protocol === 'https:' &&
      !isLocalhost(url.host)
    ) {
      return [
        { status: 401, body: Buffer.from('its token service has no TLS, so it is sent no login') },
        this.timeouts.refusalKept,
      ];
    }
    const response = await this.ask(url, service, scopes, credentials);
    const { status } = response;
    const body = await readSmall(response, limits.tokenBytes, 'a token', this.timeouts).catch(
      (error: unknown) => {
        throw error instanceof Uncacheable ? new UpstreamUnavailable(error.message) : error;
      },
    );
    if (status >= 300) {
      const meaning = meaningOf(response, body, url.host);
      // Token services don't use the registry's error format, so any 4xx that is not a web page counts as a refusal.
      const isRefusal = status === 401 || (status >= 400 && !isPage(response));
      if (meaning.kind === 'unavailable' && !(meaning.foreign && isRefusal)) throw meaning.error;
      return [
        {
          status: status === 403 ? 403 : 401,
          body: isPage(response) ? Buffer.alloc(0) : Buffer.from(body.subarray(0, 2048)),
        },
        this.timeouts.refusalKept,
      ];
    }
    const { data } = answer.safeParse(parseJson(body));
    const token = data?.token || data?.access_token;
    if (!token || !/^[\x21-\x7e]+$/.test(token))
      throw new UpstreamUnavailable(`the token service ${url.host} sent no token`, { answered: status });
    // The token is kept for 80% of its lifetime. If none is given, the specification says to assume 60 s.
    return [{ token }, Math.ceil(Math.min(Math.max(data.expires_in || 60, 1), 86400) * 800)];
  }

  /** Asks for a token by GET, as Docker does. A refresh token, or a service that has no GET, takes OAuth's POST. */
  private async ask(
    url: URL,
    service: string | undefined,
    scopes: string[],
    credentials?: Login | { refreshToken: string },
  ): Promise<Response> {
    const post = (grant: Record<string, string>): Promise<Response> => {
      const form = new URLSearchParams({
        ...grant,
        client_id: 'autoregistry',
        service: service ?? '',
        scope: scopes.join(' '),
      });
      const headers = { 'content-type': 'application/x-www-form-urlencoded' };
      return this.transport.send({ method: 'POST', url, headers, body: Buffer.from(form.toString()) });
    };
    if (credentials && 'refreshToken' in credentials)
      return post({ grant_type: 'refresh_token', refresh_token: credentials.refreshToken });
    const query = new URL(url);
    if (service) query.searchParams.set('service', service);
    for (const scope of scopes) query.searchParams.append('scope', scope);
    const headers = { authorization: credentials && basicHeader(credentials) };
    const response = await this.transport.follow({ method: 'GET', url: query, headers });
    if (!credentials || ![404, 405].includes(response.status)) return response;
    response.discard();
    return post({ grant_type: 'password', ...credentials });
  }
}
