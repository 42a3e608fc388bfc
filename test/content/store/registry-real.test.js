// The store in a real registry, whose garbage collector must take nothing from it.
import '../../rig/isolate.js';
import t from 'tap';
import { startRegistry } from '../../rig/registry.js';
import { storeContract } from './contract.js';
import { modelOfPushes } from './model.js';

const [closed, upstream, keeper] = await Promise.all(
  [{ auth: 'bearer' }, { quiet: true }, { quiet: true }].map((options) => startRegistry(t, options)),
);
await t.test('the contract', (t) => storeContract(t, ['registry'], closed));
await t.test('the model', (t) => modelOfPushes(t, upstream, keeper));
