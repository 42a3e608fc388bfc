import { scopeOf } from '../../../base/oci/auth.js';
import { isDigest } from '../../../base/oci/digest.js';
import { RegistryError } from '../../../base/oci/errors.js';
import type { RepositoryView } from '../../../content/repository-view.js';
import type { SupplierOf } from '../../../content/supplier.js';
import { UpstreamRefusal, UpstreamUnavailable } from '../../../content/upstream/http/errors.js';
import type { NameHints } from '../../../resolve/advice/name-hints.js';
import type { Client } from '../../access/client.js';
import { type Caller, refusalFor, wouldChallenge } from '../auth/challenges.js';
import type { RegistryRequest } from '../request.js';
import type { RepositoryRoute } from '../route.js';

/** Adds to a failed pull's error what the user most likely got wrong. */
export class FailureHints {
  constructor(
    private readonly names: NameHints,
    private readonly supplierOf: SupplierOf,
  ) {}

  /** The error for the client. Upstream's refusal may become a challenge, which needs no hint the first time. */
  async explain(
    request: RegistryRequest,
    view: RepositoryView,
    route: RepositoryRoute,
    caller: Caller,
    thrown: unknown,
  ): Promise<unknown> {
    const isRefusal = thrown instanceof UpstreamRefusal;
    const scope = scopeOf(view.repository.path, view.requester === 'pusher' ? 'pull,push' : 'pull');
    const error = isRefusal ? refusalFor(request, caller, thrown, scope) : thrown;
    if (route.kind !== 'manifest' || (isRefusal && !request.authorization && wouldChallenge(request, thrown)))
      return error;
    const hint = await this.hintFor(request.client, view, route.reference, thrown);
    return hint ? withHint(error as RegistryError, hint) : error;
  }

  /**
   * Suggests a similar tag of the daemon's. A 401 or 403 counts too, since Docker Hub answers so for a name that it
   * lacks. If the proxy could not get its own login, the hint says that too.
   */
  private async hintFor(
    { mayUse }: Client,
    view: RepositoryView,
    reference: string,
    error: unknown,
  ): Promise<string | undefined> {
    const { owner } = this.supplierOf(view, reference);
    const isMissing = error instanceof RegistryError && [401, 403, 404].includes(error.status);
    if (owner && (isMissing || error instanceof UpstreamUnavailable))
      return `this name is ${owner}'s, whose laptop has supplied no build of it`;
    if (!isMissing || view.requester !== 'puller' || isDigest(reference)) return undefined;
    const nearest = await this.names.nearest({ repository: view.repository, reference }, mayUse);
    return [nearest, (error as UpstreamRefusal).loginProblem].filter(Boolean).join('; ') || undefined;
  }
}

/**
 * Adds the hint to the error's message, and also to its WWW-Authenticate header. For a 401, containerd shows the
 * user only that header's `error`.
 */
function withHint({ status, code, message, headers }: RegistryError, hint: string): RegistryError {
  const challenge = headers['www-authenticate']?.replace(
    /error="insufficient_scope(?=")/,
    (error) => `${error} (${hint.replace(/[^ -~]|["\\]/g, '?')})`,
  );
  return new RegistryError(status, code, `${message} (${hint})`, {
    ...headers,
    ...(challenge && { 'www-authenticate': challenge }),
  });
}
