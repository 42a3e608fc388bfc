import { setTimeout } from 'node:timers/promises';
import { limits } from '../config/limits.js';
import type { Registry } from '../config/registries.js';
import type { Credentials } from '../oci/auth.js';
import { parseJson } from '../oci/manifest.js';
import { readAtMost } from '../oci/range.js';
import { normalizeHost } from '../oci/reference.js';
import { type Call, Endpoint, isRefusal } from './endpoint.js';
import type { Keychain } from './keychain.js';
import { type Response, type Transport, UpstreamUnavailable } from './transport.js';

const RETRY_AFTER = [100, 300];
/** How long an endpoint that failed is asked last. */
const DEMOTION = 30_000;

interface Member {
  endpoint: Endpoint;
  /** The registry itself, not somebody's mirror of it. Only it gets the registry's credentials. */
  home: boolean;
  failedAt: number;
}

async function describeOutage(response: Response): Promise<UpstreamUnavailable> {
  const body = await readAtMost(response.body, limits.errorBytes, 'the error').catch(() => '');
  const message = (parseJson(body) as { errors?: { message?: unknown }[] } | undefined)?.errors?.[0]?.message;
  const detail = typeof message === 'string' ? `: ${message.slice(0, 200)}` : '';
  const meaning = response.status === 429 ? ' (rate limit)' : '';
  return new UpstreamUnavailable(
    `${response.url.host} answered ${response.status}${meaning}${detail}`,
    response.status !== 429,
  );
}

/** Everything behind one configured registry: its URLs, tried in order. */
export class Upstream {
  /** True from a failure until the next answer. Those who have a cached copy then don't wait. */
  troubled = false;
  private readonly members: Member[];

  constructor(
    readonly registry: Pick<Registry, 'name' | 'upstreams' | 'credentials'>,
    transport: Transport,
    private readonly keychain: Keychain,
    private readonly onFailure: () => void,
  ) {
    const hostOf = (url: URL): string => normalizeHost(url.host) ?? url.host;
    const listsItself = registry.upstreams.some((url) => hostOf(url) === registry.name);
    this.members = registry.upstreams.map((url) => {
      const home = !listsItself || hostOf(url) === registry.name;
      const source = home || registry.credentials === 'none' ? registry.credentials : 'docker';
      const hosts = [...new Set(home ? [registry.name, hostOf(url)] : [hostOf(url)])];
      const endpoint = new Endpoint(url, transport, (afterRefusal) =>
        keychain.find(source, hosts, afterRefusal),
      );
      return { endpoint, home, failedAt: 0 };
    });
  }

  /** Where writes and relayed requests go. */
  get home(): Endpoint {
    return this.members.find((member) => member.home)!.endpoint;
  }

  /** The developer's login, for the daemon to publish with. */
  credentials(): Promise<Credentials | undefined> {
    return this.keychain.find(this.registry.credentials, [this.registry.name, this.home.url.host], true);
  }

  /** The first good answer. Failing that, the verdict of the last URL, which is the registry after its mirrors. */
  async read(call: Call): Promise<Response> {
    const isDemoted = (member: Member): number => Number(Date.now() - member.failedAt < DEMOTION);
    let verdict: Response | UpstreamUnavailable | undefined;
    for (const member of this.members.toSorted((a, b) => isDemoted(a) - isDemoted(b))) {
      const outcome = await this.ask(member, call);
      const found = !(outcome instanceof Error) && outcome.status !== 404 && !isRefusal(outcome.status);
      const [kept, dropped] =
        found || member === this.members.at(-1) ? [outcome, verdict] : [verdict, outcome];
      if (dropped && !(dropped instanceof Error)) dropped.discard();
      verdict = kept;
      if (found) break;
    }
    this.troubled = verdict instanceof Error;
    if (!verdict || verdict instanceof Error)
      throw verdict ?? new UpstreamUnavailable('there is no upstream');
    return verdict;
  }

  private async ask(member: Member, call: Call): Promise<Response | UpstreamUnavailable> {
    const identity = member.home ? call.identity : ({ kind: 'proxy' } as const);
    for (let attempt = 0; ; attempt++) {
      try {
        const response = await member.endpoint.send({ ...call, identity });
        if (response.status === 429 || response.status >= 500) throw await describeOutage(response);
        member.failedAt = 0;
        return response;
      } catch (error) {
        if (!(error instanceof UpstreamUnavailable)) throw error;
        this.onFailure();
        const pause = error.passing && !this.troubled ? RETRY_AFTER[attempt] : undefined;
        if (pause === undefined) {
          member.failedAt = Date.now();
          return error;
        }
        await setTimeout(pause);
      }
    }
  }
}
