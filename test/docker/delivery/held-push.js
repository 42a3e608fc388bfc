import { gate } from '../../rig/processes.js';

export const PUSH = /^POST \/images\/.*\/push/;

/** Holds the daemon's next push until it is opened. `api` stands in front of the daemon. */
export function holdPush(api) {
  const held = Object.assign(gate(), { reached: gate() });
  api.on(PUSH, async (request, response, pass) => {
    api.heal();
    held.reached.open();
    await held;
    pass();
  });
  return held;
}
