import { setTimeout as sleep } from 'node:timers/promises';
import { LATE, within } from '../async/deadline.js';
import { limits } from '../config/limits.js';
import type { Registry } from '../config/registries.js';
import { asUnavailable, type Classified, isPage } from './classify.js';
import { PING } from './endpoint.js';
import { UpstreamUnavailable } from './errors.js';
import { type Identities, keep, type Read } from './identities.js';
import type { Response } from './transport.js';

/** At least as many tries as containerd makes: six for a rate limit, and two for the rest. */
const PAUSES = { rateLimit: [50, 100, 200, 400, 800], other: [100, 300] };
/** How long an endpoint that failed is asked last. */
const DEMOTION = 30_000;

export interface Member {
  identities: Identities;
  /** The registry itself, not somebody's mirror of it. Only it gets the registry's credentials. */
  home: boolean;
  failedAt: number;
}

export interface Query<T> extends Read {
  /** False where a stored copy can answer in upstream's place. */
  patient?: boolean;
  /** Reads a good answer. Throws `UpstreamUnavailable` if it is none after all. */
  take(response: Response, member: Member, isLast: boolean): T | Promise<T>;
}

type Outcome<T> = { kind: 'taken'; value: T } | Exclude<Classified, { kind: 'found' }>;

/** Everything behind one configured registry: its URLs, tried in order. */
export class Upstream {
  /** True from a failure until the next answer. Those who have a cached copy then don't wait. */
  troubled = false;

  constructor(
    readonly registry: Pick<Registry, 'name' | 'credentials'>,
    private readonly own: Member[],
    private readonly onFailure: () => void,
    /** Asked before its own URLs. */
    private readonly mirrors?: () => Promise<Member[]>,
  ) {}

  /** Where writes and relayed requests go. */
  get home(): Identities {
    return this.own.find((member) => member.home)!.identities;
  }

  /** What `take` makes of the first good answer. Failing that, the verdict of the last URL, which is the registry after its mirrors. */
  async read<T>(query: Query<T>): Promise<Outcome<T>> {
    const members = [...((await this.mirrors?.()) ?? []), ...this.own];
    const isDemoted = (member: Member): number => Number(Date.now() - member.failedAt < DEMOTION);
    const order = members.toSorted((a, b) => isDemoted(a) - isDemoted(b));
    const asked = new Map<Member, Promise<Outcome<T>>>();
    const cancel = new AbortController();
    const taken = async (outcome: Promise<Outcome<T>>): Promise<Outcome<T>> => {
      const settled = await outcome;
      return settled.kind === 'taken' ? settled : Promise.reject(new Error('not found'));
    };
    let result: Outcome<T> | undefined;
    for (const member of order) {
      const outcome = this.ask(member, query, member === order.at(-1), cancel.signal);
      asked.set(member, outcome);
      // One that is slow is not given up, but the next is asked beside it.
      const any = Promise.any([...asked.values()].map(taken)).catch(() => undefined);
      const first =
        member === order.at(-1) ? await any : await within(limits.nextUpstream, Promise.race([any, outcome]));
      if (first === LATE) member.failedAt = Date.now();
      else if (first?.kind === 'taken') result = first;
      if (result) break;
    }
    cancel.abort();
    result ??= await asked.get(members.at(-1)!)!;
    for (const outcome of asked.values())
      outcome.then(
        (other) => other === result || other.kind === 'taken' || other.response?.discard(),
        () => undefined,
      );
    this.troubled = result.kind === 'unavailable';
    return result;
  }

  private async ask<T>(
    member: Member,
    query: Query<T>,
    isLast: boolean,
    answered: AbortSignal,
  ): Promise<Outcome<T>> {
    const { patient = true } = query;
    const identity = member.home ? query.identity : ({ kind: 'proxy' } as const);
    const timeout = patient ? limits.upstreamAnswer : limits.upstreamBrief;
    for (let attempt = 0; ; attempt++) {
      const answer = await member.identities.read({ timeout, ...query, identity });
      if (answered.aborted)
        return keep(asUnavailable(new UpstreamUnavailable('another upstream answered')), answer);
      const outcome =
        answer.kind === 'found'
          ? await this.take(query, answer.response, member, isLast)
          : (answer as Outcome<T>);
      if (outcome.kind !== 'unavailable') {
        member.failedAt = 0;
        return outcome;
      }
      this.onFailure();
      const { passing, answered: status } = outcome.error.outage;
      const pauses = status === 429 || status === 408 ? PAUSES.rateLimit : PAUSES.other;
      const pause = passing && (patient || (attempt === 0 && !this.troubled)) ? pauses[attempt] : undefined;
      if (pause === undefined) {
        member.failedAt = Date.now();
        return outcome;
      }
      outcome.response?.discard();
      await sleep(pause);
    }
  }

  private async take<T>(
    query: Query<T>,
    response: Response,
    member: Member,
    isLast: boolean,
  ): Promise<Outcome<T>> {
    try {
      return { kind: 'taken', value: await query.take(response, member, isLast) };
    } catch (error) {
      response.discard();
      return asUnavailable(error);
    }
  }

  /** What `take` gave, or nothing if it is absent. Every other outcome is thrown. */
  async get<T>(query: Query<T>): Promise<T | undefined> {
    const outcome = await this.read(query);
    if (outcome.kind === 'taken') return outcome.value;
    outcome.response?.discard();
    if (outcome.kind === 'refused') throw outcome.error;
    if (outcome.kind !== 'unavailable') return undefined;
    const { message, outage } = outcome.error;
    // A web server in front of a registry may put its own page in place of the registry's error.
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
    const response = await this.home.endpoint.sendVerbatim(PING).catch(() => undefined);
    response?.discard();
    return response?.status === 200 ? !isPage(response) : Boolean(response?.headers['www-authenticate']);
  }
}
