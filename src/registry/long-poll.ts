import { LATE, within } from '../async/deadline.js';
import { limits } from '../config/limits.js';
import type { Exchange } from './exchange.js';
import { send } from './respond.js';

export const WAIT_PARAMETER = 'autoregistry-wait';

/**
 * Waits for slow work without letting the client's wait for headers run out: it is sent back to the
 * same URL, and joins the work again. The last redirect that clients follow is held for as long as it takes.
 */
export async function longPoll<T>(exchange: Exchange, work: Promise<T>): Promise<T | typeof LATE> {
  const { query, pathname, response } = exchange;
  const redirects = Number(query.get(WAIT_PARAMETER)) || 0;
  if (redirects >= limits.holdRedirects) return work;
  const result = await within(limits.holdBeforeRedirect, work);
  if (result === LATE) {
    query.set(WAIT_PARAMETER, String(redirects + 1));
    send(response, 307, { location: `${pathname}?${query.toString()}`, 'cache-control': 'no-store' });
  }
  return result;
}

/** How long the client waited before its last redirect. */
export function waitedBefore({ query }: Exchange): number {
  return (
    Math.min(Math.max(Number(query.get(WAIT_PARAMETER)) || 0, 0), limits.holdRedirects) *
    limits.holdBeforeRedirect
  );
}
