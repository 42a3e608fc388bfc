import '../rig/isolate.js';
import t from 'tap';
import { startDockerd } from '../rig/dockerd.js';
import { SETS } from '../rig/engines.js';
import { addNames } from '../rig/network.js';
import { testPki } from '../rig/pki.js';
import { startRegistry } from '../rig/registry.js';
import { modelOfPulls } from './model.js';

addNames('127.0.0.1', 'up.registry.test');
const env = { SSL_CERT_FILE: (await testPki()).ca.certFile };

for (const set of SETS) {
  await t.test(`with the ${set} daemon`, async (t) =>
    modelOfPulls(t, await startRegistry(t, { quiet: true }), () => startDockerd(t, set, { env }), 100),
  );
}
