import type { LookupAddress } from 'node:dns';
import { connect, type Socket, type TcpNetConnectOpts } from 'node:net';
import { codeOf } from '../async/failure.js';
import { limits } from '../config/limits.js';

/** As in Go. */
const NEXT_ATTEMPT_AFTER = 300;

/** The two families take turns, so that a dead one costs one step. */
export function interleaved(addresses: LookupAddress[]): LookupAddress[] {
  const first = addresses.filter(({ family }) => family === addresses[0]?.family);
  const second = addresses.filter((address) => !first.includes(address));
  return addresses.flatMap((_, index) => [first[index] ?? [], second[index] ?? []].flat());
}

/**
 * Connects to whichever address answers first. Node's own way gives up on an attempt when it starts
 * the next, so a slow link beside a dead address family never connects.
 */
export function dial(
  addresses: LookupAddress[],
  options: Omit<TcpNetConnectOpts, 'host'>,
  signal?: AbortSignal,
): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const waiting = interleaved(addresses);
    const attempts = new Set<Socket>();
    let stagger: NodeJS.Timeout | undefined;
    let failure: Error | undefined;
    const end = (winner?: Socket): void => {
      clearTimeout(stagger);
      clearTimeout(deadline);
      signal?.removeEventListener('abort', giveUp);
      for (const socket of attempts) if (socket !== winner) socket.destroy();
      attempts.clear();
      if (winner) resolve(winner);
      else reject(failure ?? new Error(`no connection in ${limits.upstreamConnect / 1000} s`));
    };
    const giveUp = (): void => end();
    const deadline = setTimeout(giveUp, limits.upstreamConnect);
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
        // That a family has no route says least about why the host can't be reached.
        if (!failure || codeOf(error) !== 'ENETUNREACH') failure = error;
        next();
      });
      stagger = setTimeout(next, NEXT_ATTEMPT_AFTER);
    };
    signal?.addEventListener('abort', giveUp);
    next();
  });
}
