import type { LookupAddress } from 'node:dns';
import { connect, type Socket, type TcpNetConnectOpts } from 'node:net';
import { setActiveTimeout } from '../async/deadline.js';
import { codeOf } from '../errors.js';
import type { Timeouts } from '../timeouts.js';
import { addressesOf } from './lookup.js';

/** Milliseconds before the next address is tried beside the first. Go waits the same. */
const NEXT_ATTEMPT_AFTER = 300;

/** Orders addresses so that IPv4 and IPv6 alternate. If one family is dead, that then costs only one delay. */
export function interleaved(addresses: LookupAddress[]): LookupAddress[] {
  const first = addresses.filter(({ family }) => family === addresses[0]?.family);
  const second = addresses.filter((address) => !first.includes(address));
  return addresses.flatMap((_, index) => [first[index] ?? [], second[index] ?? []].flat());
}

/**
 * Connects to whichever address answers first. Node's `autoSelectFamily` drops each attempt when it starts the next,
 * so on a slow link with dead IPv6 it never connects.
 */
export function dial(
  addresses: LookupAddress[],
  options: Omit<TcpNetConnectOpts, 'host'>,
  { upstreamConnect }: Timeouts,
  signal?: AbortSignal,
): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const waiting = interleaved(addresses);
    const attempts = new Set<Socket>();
    let stagger: NodeJS.Timeout | undefined;
    let failure: Error | undefined;
    const end = (winner?: Socket): void => {
      clearTimeout(stagger);
      clearInterval(deadline);
      signal?.removeEventListener('abort', giveUp);
      for (const socket of attempts) if (socket !== winner) socket.destroy();
      attempts.clear();
      if (winner) resolve(winner);
      else reject(failure ?? new Error(`no connection in ${upstreamConnect / 1000} s`));
    };
    const giveUp = (): void => end();
    const deadline = setActiveTimeout(giveUp, upstreamConnect);
    const next = (): void => {
      clearTimeout(stagger);
      const { address } = waiting.shift() ?? {};
      if (!address) return attempts.size > 0 ? undefined : end();
      const socket = connect({ noDelay: true, ...options, host: address });
      attempts.add(socket);
      socket.once('connect', () => {
        attempts.delete(socket);
        end(socket);
      });
      socket.on('error', (error) => {
        if (!attempts.delete(socket)) return;
        // "No route" from one address family is the least useful error to report, so any other replaces it.
        if (!failure || codeOf(error) !== 'ENETUNREACH') failure = error;
        next();
      });
      stagger = setTimeout(next, NEXT_ATTEMPT_AFTER);
    };
    signal?.addEventListener('abort', giveUp);
    next();
  });
}

/** As `dial`, and looks the host up unless its addresses are `known`. */
export async function dialHost(
  host: string,
  options: Omit<TcpNetConnectOpts, 'host'>,
  timeouts: Timeouts,
  known?: LookupAddress[],
): Promise<Socket> {
  return dial(known ?? (await addressesOf(host, timeouts.upstreamConnect)), options, timeouts);
}
