import { randomBytes } from 'node:crypto';
import { DEV, startGateway, startLaptop } from '../../rig/gateway.js';
import { startWire } from '../../rig/wire.js';

export const withBulk = (size) => ({ files: { bulk: randomBytes(size) }, steps: 'COPY bulk /bulk' });

/**
 * Gives a function that starts a gateway and a laptop with a wire between them, and sends a first build under a new name.
 * `options` has those of each of the three.
 */
export function linkedPairs(docker) {
  let count = 0;
  return async (t, settings, options = {}) => {
    const name = `${DEV}/alice/app:${++count}`;
    t.teardown(() => docker('rmi', name).catch(() => {}));
    const gateway = await startGateway(t, settings, options.gateway);
    const wire = await startWire(t, gateway.port, options.wire);
    const laptop = await startLaptop(t, docker, options.laptop);
    await laptop.connect(wire.port);
    return { name, gateway, wire, laptop, first: await laptop.send(name, 'first') };
  };
}
