import '../../rig/isolate.js';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { SETS } from '../../rig/engines.js';
import { daemonContract } from './contract.js';

for (const set of SETS)
  await t.test(`the ${set} daemon`, async (t) => daemonContract(t, await startDockerd(t, set)));
