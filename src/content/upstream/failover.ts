import { setTimeout as sleep } from 'node:timers/promises';
import { LATE, within } from '../../base/async/deadline.js';
import { Health } from '../../base/async/health.js';
import type { Registry } from '../../base/settings/registries.js';
import type { Timeouts } from '../../base/timeouts.js';
import { EarlyRequests } from './early-requests.js';
import { pingCall } from './endpoint.js';
import { asUnavailable, type Classified, isPage } from './http/classify.js';
import { UpstreamUnavailable } from './http/errors.js';
import type { Response } from './http/transport.js';
import { type Identities, keep, type Read } from './login/identities.js';
import { parseRetryAfter } from './retry-after.js';

/**
 * The pause before each retry, in multiples of `retryPause`. That makes at least as many tries as containerd would: six for a rate limit, and
 * two otherwise.
 */
const PAUSES = { rateLimit: [1, 2, 4, 8, 16], other: [2, 6] };

export interface Member {
  identities: Identities;
  /**
   * The URL is the registry itself, and not somebody's mirror of it. Only such a URL gets the registry's
   * credentials.
   */
  home: boolean;
  failedAt: number;
}

export interface Query<T> extends Read {
  /** The client retries by its own rules. It is given upstream's 429 or 5xx, so that its retries don't multiply ours. */
  clientRetries?: boolean;
  /** It is for a blob's bytes. If that fails, upstream may still answer questions as ever. */
  isTransfer?: boolean;
  /** No client has asked for it yet. It gets one try, and its failure counts against nobody. */
  isEarly?: boolean;
  /**
   * Reads a successful response. It throws `UpstreamUnavailable` if the body turns out to be bad, so that the next
   * URL is tried.
   */
  take(response: Response, member: Member, isLast: boolean): T | Promise<T>;
}

type Result<T> = { kind: 'taken'; value: T } | Exclude<Classified, { kind: 'found' }>;

/**
 * The upstream of one configured registry. It tries the registry's URLs in order, with retries, until one has the
 * content.
 */
export class Upstream {
  readonly early: EarlyRequests;
  private readonly health = new Health();

  constructor(
    readonly registry: Pick<Registry, 'name' | 'credentials'>,
    private readonly own: Member[],
    readonly timeouts: Timeouts,
    private readonly onFailure: () => void,
    /** Gives the daemon's `registry-mirrors`, which are asked before the configured URLs. */
    private readonly mirrors?: () => Promise<Member[]>,
  ) {
    this.early = new EarlyRequests(timeouts);
  }

  /** The registry's own URL. Pushes and passed-through requests go there, and never to a mirror. */
  get home(): Identities {
    return this.own.find((member) => member.home)!.identities;
  }

  /**
   * Gives what `take` makes of the first good answer. If there is none, it gives the answer of the last URL, which
   * is usually the registry itself.
   */
  async read<T>(query: Query<T>): Promise<Result<T>> {
    const members = [...((await this.mirrors?.()) ?? []), ...this.own];
    const isDemoted = (member: Member): number =>
      Number(Date.now() - member.failedAt < this.timeouts.demotion);
    const order = members.toSorted((a, b) => isDemoted(a) - isDemoted(b));
    const asked = new Map<Member, Promise<Result<T>>>();
    const cancel = new AbortController();
    const taken = async (outcome: Promise<Result<T>>): Promise<Result<T>> => {
      const settled = await outcome;
      return settled.kind === 'taken' ? settled : Promise.reject(new Error('not found'));
    };
    let result: Result<T> | undefined;
    for (const member of order) {
      const outcome = this.ask(member, query, member === order.at(-1), cancel.signal);
      asked.set(member, outcome);
      // A URL that is slow is not given up. After a while the next one is asked too, and the first good answer wins.
      const any = Promise.any([...asked.values()].map(taken)).catch(() => undefined);
      const first =
        member === order.at(-1)
          ? await any
          : await within(this.timeouts.nextUpstream, Promise.race([any, outcome]));
      if (first === LATE && !query.isEarly) member.failedAt = Date.now();
      if (first !== LATE && first?.kind === 'taken') result = first;
      if (result) break;
    }
    cancel.abort();
    result ??= await asked.get(members.at(-1)!)!;
    for (const outcome of asked.values())
      outcome.then(
        (other) => other === result || other.kind === 'taken' || other.response?.discard(),
        () => undefined,
      );
    if (result.kind !== 'unavailable') this.health.note('answered');
    else if (!query.isTransfer) this.health.note(query.signal?.aborted ? 'cancelled' : 'unanswered');
    return result;
  }

  /**
   * For a client that could be served from the cache. It waits 2 s for the answer, or 0.2 s if upstream has just failed,
   * and then throws `UpstreamUnavailable`.
   */
  async inTime<T>(question: Promise<T>): Promise<T> {
    const { health, timeouts } = this;
    const answer = await health.within(
      health.isTroubled ? timeouts.revalidateTroubled : timeouts.revalidate,
      question,
    );
    if (answer === LATE) throw new UpstreamUnavailable(`${this.registry.name} does not answer in time`);
    return answer;
  }

  private async ask<T>(
    member: Member,
    query: Query<T>,
    isLast: boolean,
    answered: AbortSignal,
  ): Promise<Result<T>> {
    const { patient = true } = query;
    const identity = member.home ? query.identity : ({ kind: 'proxy' } as const);
    const timeout = patient ? this.timeouts.upstreamAnswer : this.timeouts.upstreamBrief;
    for (let attempt = 0; ; attempt++) {
      const answer = await this.send(member, { timeout, ...query, identity });
      if (answered.aborted)
        return keep(asUnavailable(new UpstreamUnavailable('another upstream answered')), answer);
      const outcome =
        answer.kind === 'found'
          ? await this.take(query, answer.response, member, isLast)
          : (answer as Result<T>);
      if (outcome.kind !== 'unavailable') {
        member.failedAt = 0;
        return outcome;
      }
      // A request that we cancelled, or that no client would have sent yet, says nothing about upstream.
      if (query.signal?.aborted || query.isEarly) return outcome;
      this.onFailure();
      const { passing, answered: status } = outcome.error.outage;
      const pauses = status === 429 || status === 408 ? PAUSES.rateLimit : PAUSES.other;
      const mayRetry = patient ? !(query.clientRetries && status) : attempt === 0 && !this.health.isTroubled;
      const pause = passing && mayRetry ? pauses[attempt] : undefined;
      if (pause === undefined) {
        member.failedAt = Date.now();
        return outcome;
      }
      outcome.response?.discard();
      await sleep(pause * this.timeouts.retryPause);
    }
  }

  /** Sends a request. A failure that early requests may have caused is not its answer: they stop, and it goes again. */
  private async send({ identities }: Member, query: Query<unknown>): Promise<Classified> {
    const { early, timeouts } = this;
    let isProvoked = query.isEarly;
    for (let attempt = 0; attempt <= PAUSES.rateLimit.length; attempt++) {
      const reading = identities.read({ ...query, isProvoked: () => (isProvoked ||= early.mayHaveProvoked) });
      const answer = await (query.isEarly ? reading : early.givingWayTo(reading, query.isTransfer));
      if (answer.kind !== 'unavailable' || !isProvoked || query.signal?.aborted) return answer;
      early.stop();
      if (query.isEarly) return answer;
      answer.response?.discard();
      // A limit on connections is free again in a moment. One on the rate may take as long as upstream says.
      const pause = PAUSES.rateLimit[attempt];
      const told = Math.min(parseRetryAfter(answer.error.outage.retryAfter), timeouts.longestProvokedWait);
      await sleep(pause ? pause * timeouts.retryPause : told, undefined, { ref: false });
    }
    return identities.read(query);
  }

  private async take<T>(
    query: Query<T>,
    response: Response,
    member: Member,
    isLast: boolean,
  ): Promise<Result<T>> {
    try {
      return { kind: 'taken', value: await query.take(response, member, isLast) };
    } catch (error) {
      response.discard();
      return asUnavailable(error);
    }
  }

  /** As `read`, but gives the value itself, or undefined for a 404. A refusal or an outage is thrown. */
  async get<T>(query: Query<T>): Promise<T | undefined> {
    const outcome = await this.read(query);
    if (outcome.kind === 'taken') return outcome.value;
    outcome.response?.discard();
    if (outcome.kind === 'refused') throw outcome.error;
    if (outcome.kind !== 'unavailable') return undefined;
    const { message, outage } = outcome.error;
    if (query.clientRetries && outage.passing && outage.answered)
      throw new UpstreamUnavailable(message, outage, outage.answered);
    // A web server in front of a working registry may replace the registry's error with an HTML page. Its status is
    // then passed on.
    const isErrorPage =
      outcome.foreign &&
      query.patient !== false &&
      !outcome.response?.redirected &&
      (outage.answered ?? 0) >= 400;
    throw isErrorPage && (await this.answersPing())
      ? new UpstreamUnavailable(message, outage, outage.answered)
      : outcome.error;
  }

  private async answersPing(): Promise<boolean> {
    const response = await this.home.endpoint.sendVerbatim(pingCall(this.timeouts)).catch(() => undefined);
    response?.discard();
    return response?.status === 200 ? !isPage(response) : Boolean(response?.headers['www-authenticate']);
  }
}
