import { randomUUID } from 'node:crypto';
import { LATE, withinWallClock } from '../../../base/async/deadline.js';
import { discardReply, type Reply, reply } from '../../../base/http/reply.js';
import { limits } from '../../../base/limits.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { RegistryRequest } from '../request.js';

export const WAIT_PARAMETER = 'autoregistry-wait';

const redirectsIn = ({ query }: RegistryRequest): number =>
  Math.min(Math.max(Number.parseInt(query.get(WAIT_PARAMETER) ?? '') || 0, 0), limits.holdRedirects);

/** How long the client waited before its last redirect. */
export const waitedBefore = (request: RegistryRequest, timeouts: Timeouts): number =>
  redirectsIn(request) * timeouts.holdBeforeRedirect;

/**
 * Keeps a client from timing out during a slow delivery or download. After 20 s it is redirected to the same URL,
 * and its new request waits for the same work. The last redirect that clients follow is held for as long as the work
 * takes.
 */
export class LongPolls {
  private readonly parked = new Map<string, { work: Promise<Reply>; expiry: NodeJS.Timeout }>();

  constructor(private readonly timeouts: Timeouts) {}

  async run(request: RegistryRequest, start: () => Promise<Reply>): Promise<Reply> {
    const { client, registry, method, pathname, authorization, headers } = request;
    const keyOf = (ticket: string): string =>
      JSON.stringify([ticket, client.user, registry?.name, method, pathname, authorization, headers.range]);
    const ticket = request.query.get(WAIT_PARAMETER);
    const work = (ticket ? this.take(keyOf(ticket)) : undefined) ?? start();
    const redirects = redirectsIn(request);
    const result = await (redirects < limits.holdRedirects
      ? withinWallClock(this.timeouts.holdBeforeRedirect, work)
      : work);
    if (result !== LATE) return result;
    const next = `${redirects + 1}.${randomUUID()}`;
    const expiry = setTimeout(
      () =>
        void this.take(keyOf(next))
          ?.then(discardReply)
          .catch(() => undefined),
      this.timeouts.redirectedWork,
    ).unref();
    this.parked.set(keyOf(next), { work, expiry });
    const query = new URLSearchParams(request.query);
    query.set(WAIT_PARAMETER, next);
    return reply(307, { location: `${pathname}?${query.toString()}`, 'cache-control': 'no-store' });
  }

  private take(key: string): Promise<Reply> | undefined {
    const { work, expiry } = this.parked.get(key) ?? {};
    this.parked.delete(key);
    clearTimeout(expiry);
    return work;
  }
}
