import { Readable } from 'node:stream';
import { LRUCache } from 'lru-cache';
import { isRead } from '../../base/http/methods.js';
import { basicHeader, type Challenge, type Credentials, parseChallenge } from '../../base/oci/auth.js';
import type { Timeouts } from '../../base/timeouts.js';
import { ApiRoot } from './api-root.js';
import { isPage } from './http/classify.js';
import { UpstreamUnavailable } from './http/errors.js';
import type { Request, Response, Transport } from './http/transport.js';
import { TokenCache } from './login/token-cache.js';

export interface Call extends Omit<Request, 'url'> {
  /** A path with its query, as a client would write it; or a whole URL that upstream gave us. */
  path: string;
  scopes: string[];
  /** Give a redirect back to the caller, and don't follow it. */
  keepsRedirect?: boolean;
}

export const pingCall = ({ upstreamBrief }: Timeouts): Call => ({
  method: 'GET',
  path: '/v2/',
  scopes: [],
  timeout: upstreamBrief,
});

/** What registries answer to a token that they no longer take. Only the first comes with a challenge. */
const MAY_REJECT_TOKEN = [401, 400, 403];

/** One URL of a registry. It learns which kind of login the registry asks for, and presents credentials that way. */
export class Endpoint {
  readonly root: ApiRoot;
  /**
   * The registry's last WWW-Authenticate challenge. Null if it is known to ask for no login, and undefined until we
   * know.
   */
  private challenge?: Challenge | null;
  /**
   * Some registries want other scopes than the usual ones. This maps the usual scopes to those that a challenge
   * named.
   */
  private readonly namedScopes = new LRUCache<string, string[]>({ max: 1000 });
  private readonly tokens: TokenCache;
  /** Tokens that were refused while they were new. Another would fare no better. */
  private readonly refusedNew: LRUCache<string, true>;

  constructor(
    readonly url: URL,
    private readonly transport: Transport,
    private readonly timeouts: Timeouts,
  ) {
    this.root = new ApiRoot(url);
    this.tokens = new TokenCache(transport, url, timeouts);
    this.refusedNew = new LRUCache({ max: 100, ttl: timeouts.refusalKept });
  }

  get asksForLogin(): boolean {
    return Boolean(this.challenge);
  }

  /** Presents the credentials if the registry asks for a login, and otherwise none. */
  async send(call: Call, credentials?: Credentials): Promise<Response> {
    const began = performance.now();
    const isOnce = call.body instanceof Readable;
    // A streamed body can't be sent again after a 401, so the kind of login has to be known beforehand.
    if (isOnce && credentials && this.challenge === undefined) await this.ping();
    if (!this.challenge) {
      const response = await this.sendVerbatim(call);
      if (call.method === 'POST' && response.status === 202) this.challenge ??= null;
      if (!(await this.wantsLogin(call, response, () => Boolean(credentials))) || isOnce) return response;
      response.discard();
    }
    const first = await this.authorize(call, credentials);
    if (typeof first === 'object') return first;
    const response = await this.sendVerbatim(call, first);
    if (!MAY_REJECT_TOKEN.includes(response.status) || response.redirected) return response;
    if (response.status !== 401 && this.refusedNew.has(first ?? '')) return response;
    this.learnFrom(response, call);
    // An older token may have been revoked, or the registry may want another scope or another kind of login.
    const second = isOnce ? undefined : await this.authorize(call, credentials, began);
    if (typeof second !== 'string') return response;
    if (second !== first) response.discard();
    const last = second === first ? response : await this.sendVerbatim(call, second);
    if (MAY_REJECT_TOKEN.includes(last.status)) this.refusedNew.set(second, true);
    return last;
  }

  /** As `sendVerbatim`. A repository's challenge is noted, so that the client's login needs no second try without it. */
  async sendForClient(call: Call, authorization?: string): Promise<Response> {
    const response = await this.sendVerbatim(call, authorization);
    if (!this.challenge && call.scopes.length > 0) this.learnFrom(response);
    return response;
  }

  /** Sends a request without looking for credentials. Only the `authorization` header that the caller gives is sent. */
  async sendVerbatim(call: Call, authorization?: string): Promise<Response> {
    const url = this.urlOf(call);
    const headers = {
      ...call.headers,
      authorization: url.origin === this.url.origin ? authorization : undefined,
    };
    if (!isRead(call))
      return this.transport.send({ timeout: this.timeouts.upstreamWriteAnswer, ...call, url, headers });
    if (call.keepsRedirect) return this.transport.send({ ...call, url, headers });
    const response = await this.transport.follow({ ...call, url, headers });
    const challenge =
      response.status === 401 && response.redirected && parseChallenge(response.headers['www-authenticate']);
    if (!challenge || challenge.scheme !== 'bearer') return response;
    // The registry has redirected to another registry. That one gets an anonymous token of its own, and never our
    // credentials.
    const scopes = challenge.scope?.split(' ') ?? call.scopes;
    let [answer, sent]: [Response, string?] = [response];
    for (const notBefore of [0, performance.now()]) {
      const { token } = await this.tokens.get(challenge, scopes, undefined, notBefore);
      if (!token || token === sent) break;
      answer.discard();
      const authorized = { ...headers, authorization: `Bearer ${(sent = token)}` };
      answer = await this.transport.follow({ ...call, url: response.url, headers: authorized });
      if (!MAY_REJECT_TOKEN.includes(answer.status)) break;
    }
    return { ...answer, redirected: true };
  }

  /** Whether a request that was sent without a login might succeed with one. */
  async wantsLogin(
    call: Call,
    response: Response,
    hasLogin: () => boolean | Promise<boolean>,
  ): Promise<boolean> {
    this.learnFrom(response, call);
    // Some registries challenge only on `/v2/`, and answer other anonymous requests with 403 or 404.
    if (this.challenge === undefined && [403, 404].includes(response.status) && (await hasLogin()))
      await this.ping().catch(() => undefined);
    return Boolean(this.challenge) && [401, 403, 404].includes(response.status);
  }

  private async ping(): Promise<void> {
    const response = await this.sendVerbatim(pingCall(this.timeouts));
    response.discard();
    if (response.status < 500 && response.status !== 429 && !isPage(response)) this.challenge ??= null;
    this.learnFrom(response);
  }

  /**
   * Notes the challenge in a 401. One from a host that we were redirected to is ignored, as it could send our
   * credentials anywhere.
   */
  private learnFrom({ status, url, headers }: Response, call?: Call): void {
    const challenge =
      status === 401 && url.origin === this.url.origin && parseChallenge(headers['www-authenticate']);
    if (!challenge) return;
    this.challenge = challenge;
    // For a read, scopes that would allow writing are dropped: a challenge must not widen what a login is used for.
    const named = challenge.scheme === 'bearer' ? (challenge.scope?.split(' ') ?? []) : [];
    const isPull = call?.scopes.every((scope) => scope.endsWith(':pull'));
    if (call)
      this.namedScopes.set(
        call.scopes.join(),
        named.filter((scope) => !isPull || !/[:,](push|delete)/.test(scope)),
      );
  }

  /**
   * Gives the Authorization header to send, if any. If the token service refuses the credentials, it gives that
   * refusal as a response.
   */
  private async authorize(
    call: Call,
    credentials?: Credentials,
    notBefore?: number,
  ): Promise<string | undefined | Response> {
    if (this.challenge?.scheme !== 'bearer') {
      if (credentials && 'registryToken' in credentials) return `Bearer ${credentials.registryToken}`;
      return credentials && 'password' in credentials ? basicHeader(credentials) : undefined;
    }
    const ours = call.scopes.map((scope) => this.root.scope(scope));
    const scopes = [...new Set([...ours, ...(this.namedScopes.get(call.scopes.join()) ?? [])])];
    const answer = await this.tokens.get(this.challenge, scopes, credentials, notBefore);
    if (answer.token !== undefined) return `Bearer ${answer.token}`;
    // Without credentials, the request is tried with no token. With them, the refusal is passed on, so that the user
    // learns of it.
    if (!credentials) return undefined;
    const headers = { 'docker-distribution-api-version': 'registry/2.0' };
    const body = Readable.from([answer.body]);
    return {
      status: answer.status,
      url: this.urlOf(call),
      headers,
      rawHeaders: headers,
      fromTokenService: true,
      body,
      discard: () => undefined,
    };
  }

  private urlOf({ path }: Call): URL {
    // Joined as text: resolved as a URL, a path that starts with `//` would name another host.
    const href = path.startsWith('/') ? `${this.url.origin}${this.root.toUpstream(path)}` : path;
    if (!URL.canParse(href)) throw new UpstreamUnavailable(`${this.url.host} gave an invalid location`);
    return new URL(href);
  }
}
