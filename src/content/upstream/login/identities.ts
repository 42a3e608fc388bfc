import { isDeepStrictEqual } from 'node:util';
import { LRUCache } from 'lru-cache';
import { type Credentials, parseChallenge } from '../../../base/oci/auth.js';
import { hashName } from '../../../base/oci/digest.js';
import type { Log } from '../../../base/status/log.js';
import type { Timeouts } from '../../../base/timeouts.js';
import { type Call, type Endpoint, pingCall } from '../endpoint.js';
import { asUnavailable, type Classified, classify, hasRegistryHeaders } from '../http/classify.js';
import type { UpstreamRefusal } from '../http/errors.js';
import type { Response } from '../http/transport.js';
import { RetryAfter } from '../retry-after.js';
import { LockoutGuard, saysNothingOfLogin } from './lockout-guard.js';

/** In whose name a request goes upstream. */
export type Identity =
  | {
      kind: 'proxy';
      /** The client has been challenged and has no login of its own, so the proxy's login is the last chance. */
      final?: boolean;
      /** The client is containerd or BuildKit, which may hold a pull secret but sends it only after a challenge. */
      mayHoldSecret?: boolean;
      /** The client has not been challenged yet, and will come back if it is, with a login or without. */
      answersChallenge?: boolean;
    }
  | { kind: 'anonymous' }
  | { kind: 'client'; credentials: Credentials }
  /** The client got a token from upstream by itself, so its Authorization header is sent unchanged. */
  | { kind: 'verbatim'; authorization?: string };

export interface Read extends Call {
  identity: Identity;
  /** The repository, for messages and for logins that are kept by path. */
  repository?: string;
  /** False if a stored copy could answer the client. The request then has a shorter timeout and fewer retries. */
  patient?: boolean;
  /** Whether a Retry-After that comes now is no news for other requests, since reading ahead may have caused it. */
  isProvoked?: () => boolean;
}

/**
 * Finds the proxy's own login. With `wait`, a credential helper is run anew and waited for that long. Without it,
 * the helper's answer may be a minute old, and a slow helper is skipped.
 */
export type FindCredentials = (
  repository: string | undefined,
  wait?: number,
  onHelperFailure?: (problem: string) => void,
) => Promise<Credentials | undefined>;

/**
 * Sends requests to one endpoint under an identity. For the identity `proxy`, it tries the proxy's login and then no
 * login.
 */
export class Identities {
  private readonly guard: LockoutGuard;
  private readonly retryAfter: RetryAfter;
  /** Refusals for which a client was challenged. If it comes back with no login, upstream need not be asked again. */
  private readonly challengedFor: LRUCache<string, UpstreamRefusal>;

  /** Repositories that have refused a request with no login. A client is challenged for them without a new try. */
  private readonly closed = new LRUCache<string, UpstreamRefusal>({ max: 1000, ttl: 10 * 60_000 });

  constructor(
    readonly endpoint: Endpoint,
    private readonly registry: string,
    private readonly findCredentials: FindCredentials,
    private readonly timeouts: Timeouts,
    log: Pick<Log, 'warn'>,
  ) {
    this.retryAfter = new RetryAfter(timeouts);
    this.challengedFor = new LRUCache({ max: 1000, ttl: timeouts.refusalKept });
    this.guard = new LockoutGuard(timeouts, (minutes) =>
      log.warn(
        { event: 'login-rejected', host: endpoint.url.host },
        `${endpoint.url.host} rejects the proxy's login, which is left out for ${minutes} minutes or until it changes; run: docker login ${registry}`,
      ),
    );
  }

  /** Sends the request once, and gives the response whatever its status. */
  async send(call: Read): Promise<Response> {
    const { identity } = call;
    if (identity.kind === 'verbatim') return this.endpoint.sendForClient(call, identity.authorization);
    const ours = identity.kind === 'proxy' ? await this.findCredentials(call.repository) : undefined;
    return this.endpoint.send(call, identity.kind === 'client' ? identity.credentials : ours);
  }

  async read(call: Read): Promise<Classified> {
    const { identity } = call;
    if (identity.kind !== 'proxy') return this.confirmed(call, await this.attempt(call));
    if (!this.endpoint.asksForLogin) {
      const bare = { ...call, identity: { kind: 'verbatim' } as const };
      const answer = await this.attempt(bare);
      const hasLogin = async (): Promise<boolean> => Boolean(await this.findCredentials(call.repository));
      if (!answer.response || !(await this.endpoint.wantsLogin(call, answer.response, hasLogin)))
        return this.confirmed(bare, answer);
      answer.response.discard();
      // Under Basic there is no anonymous token to try.
      if (answer.kind === 'refused' && parseChallenge(answer.error.challenge)?.scheme === 'basic')
        this.noteAnonymous(call, answer);
    }
    const credentials = await this.findCredentials(call.repository);
    const ours = await this.withLogin(call, credentials);
    if (ours && (ours.kind === 'found' || saysNothingOfLogin(ours))) return ours;
    if (ours?.kind === 'absent' && !identity.mayHoldSecret) return ours;
    const open = await this.withoutLogin(call, identity);
    if (open.kind === 'found' || (open.kind === 'unavailable' && !ours)) return keep(open, ours);
    // Both tries failed. Look for the login again: the user may have just logged in, or the helper may have been
    // waiting for a password.
    const patience = identity.final
      ? this.timeouts.helper
      : identity.mayHoldSecret
        ? this.timeouts.helperGlance
        : this.timeouts.helperBeforeChallenge;
    let loginProblem: string | undefined;
    const fresh = await this.findCredentials(
      call.repository,
      patience,
      (problem) => (loginProblem = problem),
    );
    const last = keep(
      isDeepStrictEqual(fresh, credentials) ? ours : ((await this.withLogin(call, fresh)) ?? ours),
      ours,
    );
    if (last?.kind === 'found' || (open.kind !== 'refused' && last)) return keep(last, open);
    // Picks the failure to report. If upstream refuses anonymous pulls, the client is challenged, as it would be
    // without the proxy, so that it can try its own login.
    const telling = last?.kind === 'refused' || !identity.mayHoldSecret ? (last ?? open) : open;
    if (telling.kind === 'refused') {
      telling.error.wantsLogin ||= open.kind === 'refused' && [401, 403].includes(open.error.status);
      if (!fresh && loginProblem)
        telling.error.loginProblem = `the proxy could not get its login: ${loginProblem}`;
      // With a login that works, upstream might have shown the repository.
      if (!last && (fresh ?? loginProblem)) telling.error.hidesRepository = false;
    }
    return keep(telling, telling === open ? last : open);
  }

  private async withoutLogin(
    call: Read,
    { final, answersChallenge }: Identity & { kind: 'proxy' },
  ): Promise<Classified> {
    const key = `${call.method} ${call.path}`;
    const error = final
      ? this.challengedFor.get(key)
      : answersChallenge && this.closed.get(call.repository ?? '');
    this.challengedFor.delete(key);
    if (error) return { kind: 'refused', error };

    const anonymous = { ...call, identity: { kind: 'anonymous' } as const };
    const answer = await this.confirmed(anonymous, await this.attempt(anonymous));
    if (answer.kind === 'refused' && answer.error.wantsLogin && !final)
      this.challengedFor.set(key, answer.error);
    this.noteAnonymous(call, answer);
    return answer;
  }

  private noteAnonymous({ repository }: Read, answer: Classified): void {
    if (!repository) return;
    if (answer.kind === 'found') this.closed.delete(repository);
    else if (answer.kind === 'refused' && answer.error.status === 401)
      this.closed.set(repository, answer.error);
  }

  private async withLogin(call: Read, credentials?: Credentials): Promise<Classified | undefined> {
    if (!credentials) return undefined;
    const identity = { kind: 'client', credentials } as const;
    const ping = async (as: Identity): Promise<Classified> => {
      const answer = await this.attempt({ ...pingCall(this.timeouts), identity: as });
      answer.response?.discard();
      return answer;
    };
    const breaks = (answer: Classified): boolean =>
      answer.kind === 'absent' || (answer.kind === 'unavailable' && answer.error.outage.answered === 500);
    const isValid = async (failure: Classified): Promise<boolean> => {
      if (failure.kind === 'absent' && hasRegistryHeaders(failure.response)) return true;
      const answer = await ping(identity);
      // Some registries answer an expired login with 404 or 500. The login is to blame if an anonymous request gets
      // another answer.
      return breaks(answer)
        ? (await ping({ kind: 'anonymous' })).kind === answer.kind
        : answer.kind !== 'refused';
    };
    const answer = await this.guard.use(credentials, () => this.attempt({ ...call, identity }), isValid);
    return answer && this.confirmed({ ...call, identity }, answer);
  }

  private async attempt(call: Read): Promise<Classified> {
    const subject = `${this.registry} denies ${call.repository ?? 'this'}`;
    const limit = rateLimitOf(call);
    try {
      await this.retryAfter.wait(limit, call.patient !== false);
    } catch (error) {
      return asUnavailable(error);
    }
    const answer = await this.send(call)
      .then((response) => classify(response, subject, this.timeouts))
      .catch(asUnavailable);
    hideSecrets(answer, call.identity);
    if (answer.kind === 'unavailable' && !call.isProvoked?.()) this.retryAfter.note(limit, answer.error);
    return answer;
  }

  /**
   * Repeats a failed HEAD as a GET. Only the body tells a registry's error from a portal's page, and it holds the
   * error's message.
   */
  private async confirmed(call: Read, answer: Classified): Promise<Classified> {
    const { kind, response } = answer;
    if (
      call.method !== 'HEAD' ||
      !response ||
      kind === 'found' ||
      (kind === 'unavailable' && !answer.foreign && response.status !== 501)
    )
      return answer;
    // A 404 is worth a second request only where it would drop a cached copy.
    if (kind === 'absent' && (call.patient !== false || hasRegistryHeaders(response))) return answer;
    // A challenge is a registry's answer, and each wrong login brings a lock-out nearer. Blobs are the exception:
    // public.ecr.aws refuses every HEAD of one.
    const isChallenge = call.identity.kind === 'client' || 'www-authenticate' in response.headers;
    const mayRefuseAnyHead = call.path.includes('/blobs/') && call.identity.kind !== 'verbatim';
    if (response.status === 401 && isChallenge && !mayRefuseAnyHead) return answer;
    response.discard();
    return this.attempt({ ...call, method: 'GET' });
  }
}

/** Registries count each account by itself, and often only its manifests. */
function rateLimitOf({ identity, path }: Read): string {
  const account =
    identity.kind === 'client'
      ? identity.credentials
      : identity.kind === 'verbatim' && identity.authorization;
  return hashName(JSON.stringify([account || '', /\/(manifests|blobs)\/[^/]*$/.exec(path)?.[1]]));
}

/** A registry may quote a login in its error, which goes on to the log and to clients who don't have that login. */
function hideSecrets(answer: Classified, identity: Identity): void {
  if (identity.kind !== 'client' || !('error' in answer)) return;
  const { credentials } = identity;
  // Not the password by itself: a client could then try guesses as repository names, and see which is hidden.
  const pair = 'password' in credentials && `${credentials.username}:${credentials.password}`;
  const secrets = pair
    ? [Buffer.from(pair).toString('base64'), pair]
    : (Object.values(credentials) as string[]);
  for (const secret of secrets.filter(Boolean))
    answer.error.message = answer.error.message.replaceAll(secret, '[hidden]');
}

/** Gives `kept`, and discards the other answer so that its connection is freed. */
export function keep<T extends Classified | undefined>(kept: T, other?: Classified): T {
  if (other !== kept) other?.response?.discard();
  return kept;
}
