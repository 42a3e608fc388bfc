import type { Socket } from 'node:net';
import { messageOf } from '../../base/errors.js';
import { dial } from '../../base/net/dial.js';
import { portOf } from '../../base/net/urls.js';
import { badGateway } from '../../base/oci/errors.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Destination } from './destinations.js';

const SMALL = 16 * 1024;
const LARGE = 192 * 1024;

/**
 * Connects a client to a target. `greet` sends whatever must come first. The target's bytes are read into a reused
 * buffer, which grows while they flow fast. That is at least a fifth faster than a plain pipe.
 */
export async function splice(
  client: Socket,
  target: URL,
  { addresses = [] }: Destination,
  timeouts: Timeouts,
  greet: (server: Socket) => void,
): Promise<void> {
  let next = Buffer.allocUnsafe(SMALL);
  const onRead = (length: number, buffer: Uint8Array): boolean => {
    if (length === SMALL && next.length === SMALL) next = Buffer.allocUnsafe(LARGE);
    else if (length < SMALL / 4 && next.length === LARGE) next = Buffer.allocUnsafe(SMALL);
    let paused = false;
    client.write(buffer.subarray(0, length), () => paused && server.resume());
    // If the client has not taken these bytes yet, reading pauses, since the next read would overwrite them.
    paused = client.writableLength > 0;
    return !paused;
  };
  const onread = { buffer: () => next, callback: onRead };
  const left = new AbortController();
  client.once('close', () => left.abort());
  const options = { port: portOf(target), onread, allowHalfOpen: true };
  const server: Socket = await dial(addresses, options, timeouts, left.signal).catch((error: unknown) => {
    throw badGateway(`cannot reach ${target.hostname}:${portOf(target)}: ${messageOf(error)}`);
  });
  client.once('close', () => (client.readableEnded ? server.destroySoon() : server.destroy()));
  greet(server);
  server.on('error', () => client.destroy()).on('end', () => client.end());
  client.pipe(server);
}
