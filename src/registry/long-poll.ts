import { LATE, within } from '../async/deadline.js';
import { limits } from '../config/limits.js';
import { discardReply, reply, type Reply } from './reply.js';
import type { RegistryRequest } from './request.js';

export const WAIT_PARAMETER = 'autoregistry-wait';

/**
 * Waits for slow work without letting the client's wait for headers run out: it is sent back to the
 * same URL, and joins the work again. The last redirect that clients follow is held for as long as it takes.
 */
export async function longPoll(request: RegistryRequest, work: Promise<Reply>): Promise<Reply> {
  const query = new URLSearchParams(request.query);
  const redirects = Number(query.get(WAIT_PARAMETER)) || 0;
  if (redirects >= limits.holdRedirects) return work;
  const result = await within(limits.holdBeforeRedirect, work);
  if (result !== LATE) return result;
  void work.then(discardReply, () => undefined);
  query.set(WAIT_PARAMETER, String(redirects + 1));
  return reply(307, { location: `${request.pathname}?${query.toString()}`, 'cache-control': 'no-store' });
}

/** How long the client waited before its last redirect. */
export function waitedBefore({ query }: RegistryRequest): number {
  return (
    Math.min(Math.max(Number(query.get(WAIT_PARAMETER)) || 0, 0), limits.holdRedirects) *
    limits.holdBeforeRedirect
  );
}
