import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { within } from '../async/deadline.js';
import { codeOf } from '../errors.js';
import { succeeds } from './programs.js';

interface Address {
  host?: string;
  port: number;
}

const LOOPBACKS = [
  { address: '127.0.0.1', wildcard: '0.0.0.0' },
  { address: '::1', wildcard: '::' },
];
/** Windows takes two seconds to refuse a connection on loopback. One that is accepted is there at once. */
const ACCEPT_PATIENCE = 200;

async function accepts(host: string, port: number): Promise<boolean> {
  const socket = connect(port, host);
  const outcome = await within(ACCEPT_PATIENCE, succeeds(once(socket, 'connect')));
  socket.on('error', () => undefined).destroy();
  return outcome === true;
}

/**
 * Whether a program answers on this port of loopback. macOS and Windows let a wildcard address and a single one be
 * bound side by side. So there a bind succeeds, and one of the two programs loses its clients.
 */
export async function answersOnLoopback({ host, port }: Address): Promise<boolean> {
  const hosts = LOOPBACKS.filter(({ address, wildcard }) => [undefined, address, wildcard].includes(host));
  return port !== 0 && (await Promise.all(hosts.map(({ address }) => accepts(address, port)))).includes(true);
}

export async function isPortTaken(address: Address): Promise<boolean> {
  if (await answersOnLoopback(address)) return true;
  const probe = createServer().listen(address.port, address.host);
  const failure = await once(probe, 'listening').catch(codeOf);
  await new Promise((closed) => probe.close(closed));
  return failure === 'EADDRINUSE';
}
