import { isDeepStrictEqual } from 'node:util';
import { limits } from '../config/limits.js';
import type { Credentials } from '../oci/auth.js';
import type { Log } from '../status/log.js';
import { asUnavailable, type Classified, classify, hasRegistryHeaders } from './classify.js';
import { type Call, type Endpoint, PING } from './endpoint.js';
import { LoginGuard } from './login-guard.js';
import type { Response } from './transport.js';

/** In whose name a request goes upstream. */
export type Identity =
  | {
      kind: 'proxy';
      /** The client has been asked for a login of its own, and has none. */
      final?: boolean;
      /** The client is a runtime, which shows its pull secret only when it is challenged. */
      mayHoldSecret?: boolean;
    }
  | { kind: 'anonymous' }
  | { kind: 'client'; credentials: Credentials }
  /** The client deals with upstream's login itself. */
  | { kind: 'verbatim'; authorization?: string };

export interface Read extends Call {
  identity: Identity;
  /** The repository, for messages and for logins that are kept by path. */
  repository?: string;
}

/** Unless `wait`, a helper's answer may be a minute old, or missing because it is slow. */
export type FindCredentials = (
  repository: string | undefined,
  wait?: number,
) => Promise<Credentials | undefined>;

/** Sends requests to one endpoint in somebody's name. For the proxy itself, that is its login and then none. */
export class Identities {
  private readonly guard: LoginGuard;

  constructor(
    readonly endpoint: Endpoint,
    private readonly registry: string,
    private readonly findCredentials: FindCredentials,
    log: Pick<Log, 'warn'>,
  ) {
    this.guard = new LoginGuard((minutes) =>
      log.warn(
        `${endpoint.url.host} rejects the proxy's login, which is left out for ${minutes} minutes or until it changes; run: docker login ${registry}`,
      ),
    );
  }

  /** One try, whose answer is not judged. */
  async send(call: Read): Promise<Response> {
    const { identity } = call;
    if (identity.kind === 'verbatim') return this.endpoint.sendVerbatim(call, identity.authorization);
    const ours = identity.kind === 'proxy' ? await this.findCredentials(call.repository) : undefined;
    return this.endpoint.send(call, identity.kind === 'client' ? identity.credentials : ours);
  }

  async read(call: Read): Promise<Classified> {
    const { identity } = call;
    if (identity.kind !== 'proxy') return this.confirmed(call, await this.attempt(call));
    if (!this.endpoint.asksForLogin) {
      const bare = { ...call, identity: { kind: 'verbatim' } as const };
      const answer = await this.attempt(bare);
      if (!answer.response || !(await this.endpoint.wantsLogin(call, answer.response)))
        return this.confirmed(bare, answer);
      answer.response.discard();
    }
    const credentials = await this.findCredentials(call.repository);
    const ours = await this.withLogin(call, credentials);
    if (ours?.kind === 'found' || (ours?.kind === 'unavailable' && !ours.error.outage.answered)) return ours;
    if (ours?.kind === 'absent' && !identity.mayHoldSecret) return ours;
    const anonymous = { ...call, identity: { kind: 'anonymous' } as const };
    const open = await this.confirmed(anonymous, await this.attempt(anonymous));
    if (open.kind === 'found' || (open.kind === 'unavailable' && !ours)) return keep(open, ours);
    // The login may have changed since we looked, or its helper may have been asking the user.
    const patience = identity.final
      ? limits.helper
      : identity.mayHoldSecret
        ? limits.helperGlance
        : limits.helperBeforeChallenge;
    const fresh = await this.findCredentials(call.repository, patience);
    const last = keep(
      isDeepStrictEqual(fresh, credentials) ? ours : ((await this.withLogin(call, fresh)) ?? ours),
      ours,
    );
    if (last?.kind === 'found' || (open.kind !== 'refused' && last)) return keep(last, open);
    // Without the proxy the client would be challenged now, so it gets that chance whatever our login was told.
    const telling = last?.kind === 'refused' || !identity.mayHoldSecret ? (last ?? open) : open;
    if (telling.kind === 'refused')
      telling.error.wantsLogin ||= open.kind === 'refused' && [401, 403].includes(open.error.status);
    return keep(telling, telling === open ? last : open);
  }

  private async withLogin(call: Read, credentials?: Credentials): Promise<Classified | undefined> {
    if (!credentials) return undefined;
    const identity = { kind: 'client', credentials } as const;
    const ping = async (as: Identity): Promise<Classified> => {
      const answer = await this.attempt({ ...PING, identity: as });
      answer.response?.discard();
      return answer;
    };
    const breaks = (answer: Classified): boolean =>
      answer.kind === 'absent' || (answer.kind === 'unavailable' && answer.error.outage.answered === 500);
    const isValid = async (): Promise<boolean> => {
      const answer = await ping(identity);
      // Some registries answer an expired login with 404 or 500, and nothing else so.
      return breaks(answer)
        ? (await ping({ kind: 'anonymous' })).kind === answer.kind
        : answer.kind !== 'refused';
    };
    const answer = await this.guard.use(credentials, () => this.attempt({ ...call, identity }), isValid);
    return answer && this.confirmed({ ...call, identity }, answer);
  }

  private attempt(call: Read): Promise<Classified> {
    const subject = `${this.registry} denies ${call.repository ?? 'this'}`;
    return this.send(call)
      .then((response) => classify(response, subject))
      .catch(asUnavailable);
  }

  /** A failed HEAD has no body, which is what tells a registry from a portal and holds its message. */
  private async confirmed(call: Read, answer: Classified): Promise<Classified> {
    const { kind, response } = answer;
    if (
      call.method !== 'HEAD' ||
      !response ||
      kind === 'found' ||
      (kind === 'unavailable' && !answer.foreign && response.status !== 501)
    )
      return answer;
    if (kind === 'absent' && hasRegistryHeaders(response)) return answer;
    // A second try with a wrong password would bring the lock-out nearer. public.ecr.aws refuses every HEAD of a blob.
    if (response.status === 401 && call.identity.kind === 'client' && !call.path.includes('/blobs/'))
      return answer;
    response.discard();
    return this.attempt({ ...call, method: 'GET' });
  }
}

/** Frees the connection of the answer that is not used. */
export function keep<T extends Classified | undefined>(kept: T, other?: Classified): T {
  if (other !== kept) other?.response?.discard();
  return kept;
}
