import { LRUCache } from 'lru-cache';
import { z } from 'zod';
import { SingleFlight } from '../async/single-flight.js';
import { limits } from '../config/limits.js';
import { parseHttpUrl } from '../config/values.js';
import { basicHeader, type Challenge, type Credentials } from '../oci/auth.js';
import { hashName } from '../oci/digest.js';
import { parseJson } from '../oci/manifest.js';
import { readAtMost } from '../oci/range.js';
import { isLocalhost } from '../oci/reference.js';
import { type Response, type Transport, UpstreamUnavailable } from './transport.js';

type Bearer = Extract<Challenge, { scheme: 'bearer' }>;

/** Asking again and again with a wrong password gets accounts locked. */
const REMEMBER_REFUSAL = 5000;
const answer = z.object({
  token: z.string().nullish(),
  access_token: z.string().nullish(),
  expires_in: z.coerce.number().optional().catch(undefined),
});

/** Bearer tokens from a registry's token service, kept by scope and login until shortly before they end. */
export class Tokens {
  private readonly cache = new LRUCache<string, { token?: string }>({
    maxSize: 8 * 1024 * 1024,
    sizeCalculation: ({ token }) => 100 + (token?.length ?? 0),
  });
  private readonly requests = new SingleFlight<string | undefined>();

  constructor(
    private readonly transport: Transport,
    private readonly registry: URL,
  ) {}

  /** Nothing if the service refuses. `rejected` is a token that the registry has just turned down. */
  async get(
    challenge: Bearer,
    scopes: string[],
    credentials?: Credentials,
    rejected?: string,
  ): Promise<string | undefined> {
    const key = hashName(JSON.stringify([challenge, scopes, credentials]));
    const known = this.cache.get(key);
    if (known && (!rejected || known.token !== rejected)) return known.token;
    return this.requests.run(key, async () => {
      const { token, seconds } = await this.fetch(challenge, scopes, credentials);
      this.cache.set(key, { token }, { ttl: token ? Math.ceil(seconds * 800) : REMEMBER_REFUSAL });
      return token;
    });
  }

  private async fetch(
    challenge: Bearer,
    scopes: string[],
    credentials?: Credentials,
  ): Promise<{ token?: string; seconds: number }> {
    const url = parseHttpUrl(challenge.realm);
    if (!url)
      throw new UpstreamUnavailable(`${this.registry.host} names a token service that is no HTTP URL`);
    if (
      credentials &&
      url.protocol === 'http:' &&
      this.registry.protocol === 'https:' &&
      !isLocalhost(url.host)
    ) {
      return { seconds: 0 };
    }
    const response = await this.ask(url, challenge.service, scopes, credentials);
    if (response.status !== 200) {
      response.discard();
      if (response.status < 500 && response.status !== 429) return { seconds: 0 };
      throw new UpstreamUnavailable(
        `the token service ${url.host} answered ${response.status}`,
        response.status !== 429,
      );
    }
    const body = await readAtMost(response.body, limits.tokenBytes, 'the answer').catch((error: Error) => {
      throw new UpstreamUnavailable(`the token service ${url.host} failed: ${error.message}`);
    });
    const { data } = answer.safeParse(parseJson(body));
    const token = data?.token || data?.access_token;
    if (!token || !/^[\x21-\x7e]+$/.test(token))
      throw new UpstreamUnavailable(`the token service ${url.host} sent no token`);
    // The token specification says to assume 60 s.
    return { token, seconds: Math.min(Math.max(data.expires_in || 60, 1), 86400) };
  }

  private ask(
    url: URL,
    service: string | undefined,
    scopes: string[],
    credentials?: Credentials,
  ): Promise<Response> {
    if (credentials && 'refreshToken' in credentials) {
      const form = new URLSearchParams({
        grant_type: 'refresh_token',
        refresh_token: credentials.refreshToken,
        client_id: 'autoregistry',
        service: service ?? '',
        scope: scopes.join(' '),
      });
      const headers = { 'content-type': 'application/x-www-form-urlencoded' };
      return this.transport.send({ method: 'POST', url, headers, body: Buffer.from(form.toString()) });
    }
    if (service) url.searchParams.set('service', service);
    for (const scope of scopes) url.searchParams.append('scope', scope);
    const headers = { authorization: credentials && basicHeader(credentials) };
    return this.transport.follow({ method: 'GET', url, headers });
  }
}
