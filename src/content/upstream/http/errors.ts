import { type ErrorCode, RegistryError } from '../../../base/oci/errors.js';

interface Outage {
  /** Upstream's status, if it answered at all. */
  answered?: number;
  /** The failure may be brief, so a retry is worthwhile. */
  passing?: boolean;
  retryAfter?: string;
}

/** Upstream gave no answer that we can use. A cached copy may stand in. */
export class UpstreamUnavailable extends RegistryError {
  constructor(
    message: string,
    readonly outage: Outage = {},
    status = outage.answered && (outage.answered === 429 || outage.retryAfter) ? outage.answered : 502,
  ) {
    super(
      status,
      status === 429 ? 'TOOMANYREQUESTS' : 'UNAVAILABLE',
      message,
      outage.retryAfter ? { 'retry-after': outage.retryAfter } : {},
    );
  }
}

/** Upstream said no. Its 401 may also mean "no such repository", as Docker Hub's does. */
export class UpstreamRefusal extends RegistryError {
  /** Whether upstream would ask a client that has no login for one. */
  wantsLogin: boolean;
  /** Why the proxy asked without its own login, if a credential helper failed. */
  loginProblem?: string;
  /** The refusal may only mean that upstream has no such repository. */
  hidesRepository = false;

  constructor(
    status: number,
    code: string,
    message: string,
    /** Upstream's own WWW-Authenticate. */
    readonly challenge?: string,
  ) {
    super(status, code as ErrorCode, message);
    this.wantsLogin = status === 401;
  }
}

/** Upstream's answer is too large to hold in memory, or in a form that we can't store. Whoever catches this passes the request through. */
export class Uncacheable extends Error {}
