import { Readable } from 'node:stream';
import { isDeepStrictEqual } from 'node:util';
import { basicHeader, type Challenge, type Credentials, parseChallenge } from '../oci/auth.js';
import { Tokens } from './tokens.js';
import { type Request, type Response, type Transport, UpstreamUnavailable } from './transport.js';

/** In whose name a request goes upstream. */
export type Identity =
  | { kind: 'proxy' }
  | { kind: 'anonymous' }
  | { kind: 'client'; credentials: Credentials }
  /** The client deals with upstream's login itself. */
  | { kind: 'verbatim'; authorization?: string };

export interface Call extends Omit<Request, 'url'> {
  /** From the root, with its query. */
  path: string;
  scopes: string[];
  identity: Identity;
  /** Hand redirects back in place of following them. */
  relay?: boolean;
}

export type FindCredentials = (afterRefusal: boolean) => Promise<Credentials | undefined>;

export const isRefusal = (status: number): boolean => status === 401 || status === 403;

/** One URL of a registry, and how to log in there. */
export class Endpoint {
  /** Null once we know that it asks for no login. */
  private challenge?: Challenge | null;
  private readonly tokens: Tokens;

  constructor(
    readonly url: URL,
    private readonly transport: Transport,
    private readonly findCredentials: FindCredentials,
  ) {
    this.tokens = new Tokens(transport, url);
  }

  get asksForLogin(): boolean {
    return Boolean(this.challenge);
  }

  async send(call: Call): Promise<Response> {
    const { identity } = call;
    if (identity.kind === 'verbatim') return this.request(call, identity.authorization);
    // A body can be sent only once, so the login must be right the first time.
    if (call.body instanceof Readable && this.challenge === undefined) await this.ping();
    if (!this.challenge) {
      const response = await this.request(call);
      if (call.body instanceof Readable || !(await this.wantsLogin(response))) return response;
      response.discard();
    }
    if (identity.kind !== 'proxy')
      return this.sendAs(call, identity.kind === 'client' ? identity.credentials : undefined);

    const credentials = await this.findCredentials(false);
    let response = await this.sendAs(call, credentials);
    if (call.body instanceof Readable) return response;
    // Stale credentials must not block a public image; and the login may have changed since we looked.
    if (isRefusal(response.status) && credentials) response = await this.insteadOf(response, call, undefined);
    // Some registries hide a private repository behind 404.
    if (isRefusal(response.status) || (response.status === 404 && !credentials)) {
      const fresh = await this.findCredentials(true);
      if (fresh && !isDeepStrictEqual(fresh, credentials))
        response = await this.insteadOf(response, call, fresh);
    }
    return response;
  }

  private insteadOf(refused: Response, call: Call, credentials: Credentials | undefined): Promise<Response> {
    refused.discard();
    return this.sendAs(call, credentials);
  }

  private async wantsLogin(response: Response): Promise<boolean> {
    this.learnFrom(response);
    // Others challenge on the ping only, and answer an anonymous request with 403 or 404.
    if (this.challenge === undefined && (response.status === 403 || response.status === 404)) {
      await this.ping().catch(() => undefined);
    }
    return Boolean(this.challenge) && (isRefusal(response.status) || response.status === 404);
  }

  private async ping(): Promise<void> {
    const response = await this.transport.follow({ method: 'GET', url: new URL('/v2/', this.url) });
    response.discard();
    if (response.status < 500 && response.status !== 429) this.challenge ??= null;
    this.learnFrom(response);
  }

  /** A host that we were redirected to doesn't get to say where credentials go. */
  private learnFrom({ status, url, headers }: Response): void {
    if (status !== 401 || url.origin !== this.url.origin) return;
    this.challenge = parseChallenge(headers['www-authenticate']) ?? this.challenge;
  }

  private async sendAs(call: Call, credentials: Credentials | undefined): Promise<Response> {
    const first = await this.authorization(call.scopes, credentials);
    // The token service refused this login. Going on without one would hide that.
    if (!first && credentials) return this.refusal(call);
    const response = await this.request(call, first);
    if (response.status !== 401) return response;
    this.learnFrom(response);
    // The token may have been revoked, or the registry may have changed how it wants logins.
    const second = await this.authorization(call.scopes, credentials, first);
    if (!second || second === first || call.body instanceof Readable) return response;
    response.discard();
    return this.request(call, second);
  }

  private refusal(call: Call): Response {
    const url = this.urlOf(call);
    return {
      status: 401,
      url,
      headers: {},
      rawHeaders: {},
      body: Readable.from([]),
      discard: () => undefined,
    };
  }

  private async authorization(
    scopes: string[],
    credentials?: Credentials,
    rejected?: string,
  ): Promise<string | undefined> {
    if (this.challenge?.scheme !== 'bearer') {
      return credentials && 'password' in credentials ? basicHeader(credentials) : undefined;
    }
    const token = await this.tokens.get(
      this.challenge,
      scopes,
      credentials,
      rejected?.replace('Bearer ', ''),
    );
    return token && `Bearer ${token}`;
  }

  private urlOf({ path }: Call): URL {
    // Joined as text: resolved as a URL, a path that starts with `//` would name another host.
    const href = path.startsWith('/') ? `${this.url.origin}${path}` : path;
    if (!URL.canParse(href)) throw new UpstreamUnavailable(`${this.url.host} gave an invalid location`);
    return new URL(href);
  }

  private request(call: Call, authorization?: string): Promise<Response> {
    const url = this.urlOf(call);
    const headers = {
      ...call.headers,
      authorization: url.origin === this.url.origin ? authorization : undefined,
    };
    const follows = !call.relay && (call.method === 'GET' || call.method === 'HEAD');
    return this.transport[follows ? 'follow' : 'send']({ ...call, url, headers });
  }
}
