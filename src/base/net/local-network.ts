import ipaddr from 'ipaddr.js';

const LOCAL_RANGES = ['private', 'linkLocal', 'uniqueLocal'];

/**
 * An addition for a connection's error, if macOS may have caused it. Its Local Network privacy gives a program in the
 * background "no route to host" for addresses that work from a terminal.
 */
export function localNetworkHint(error: unknown, platform = process.platform): string {
  const attempts = (error instanceof AggregateError ? error.errors : [error]) as {
    code?: string;
    address?: string;
  }[];
  const isBlocked = attempts.some(
    ({ code, address = '' }) =>
      code === 'EHOSTUNREACH' &&
      ipaddr.isValid(address) &&
      LOCAL_RANGES.includes(ipaddr.process(address).range()),
  );
  return platform === 'darwin' && isBlocked
    ? '; if that host is up, allow node under Privacy & Security > Local Network, or run autoregistry serve in a terminal'
    : '';
}
