// npm run crash [-- ROUNDS [SEED]]
import '../rig/isolate.js';
import { SETS } from '../rig/engines.js';
import { scope } from '../rig/scope.js';
import { crashRounds } from '../content/store/crash-rounds.js';

const [rounds = 100, seed = 1] = process.argv.slice(2).map(Number);
for (const set of SETS) {
  console.log(
    set,
    await scope((t) =>
      crashRounds(t, { rounds: Math.ceil(rounds / SETS.length), set, seed: `${seed} ${set}` }),
    ),
  );
}
