import '../../rig/isolate.js';
import t from 'tap';
import { SETS } from '../../rig/engines.js';
import { crashRounds } from './crash-rounds.js';

for (const set of SETS) {
  await t.test(`kill -9 loses nothing and leaves nothing, with the ${set} daemon`, async (t) => {
    const { interrupted } = await crashRounds(t, { rounds: 4, set, seed: set });
    t.ok(interrupted.delivery + interrupted.download > 0, 'the kills did land in the work');
  });
}
