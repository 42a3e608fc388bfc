import { join } from 'node:path';
import t from 'tap';
import { assembleSources } from '../../dist/app/assembly/image-sources.js';
import { startServer } from '../../dist/app/assembly/server.js';
import { createContext } from '../../dist/base/context.js';
import { loadSettings } from '../../dist/base/settings/settings.js';
import { Authority } from '../../dist/base/tls/authority.js';
import { openSharedCa } from '../../dist/base/tls/shared-ca.js';
import { startDaemonFaults } from '../rig/faults.js';
import { DEV, startLaptop } from '../rig/gateway.js';
import { file, folder } from '../rig/processes.js';
import { ALICE, htpasswd } from '../rig/registry.js';
import { startDaemonStandIn } from '../rig/stand-ins/daemon.js';
import { testTimeouts } from '../rig/timeouts.js';
import { expectWarnings, notice } from '../rig/warnings.js';
import { supplierContract } from './supplier-contract.js';

/** A proxy's parts, joined as `startProxy` joins them. */
async function assemble(t, given) {
  const dataDir = folder();
  const common = {
    listen: '127.0.0.1:0',
    dataDir,
    certsDir: join(dataDir, 'certs'),
    registries: { [DEV]: { upstream: 'none' } },
  };
  const settings = await loadSettings({ config: file(JSON.stringify({ ...common, ...given })) });
  const authority = new Authority(await openSharedCa(settings.certsDir, dataDir));
  const context = { ...createContext(settings, { ...testTimeouts }), secret: () => authority.secret };
  t.teardown(() => context.cleanup.run());
  const sources = await assembleSources(context);
  await startServer(context, sources, authority);
  return { ...context, sources };
}

async function startDaemon(t) {
  const docker = await startDaemonStandIn(t);
  const api = await startDaemonFaults(t, docker);
  return { docker, api, settings: { docker: { host: api.url, transfer: 'export' } } };
}

await t.test('the daemon', async (t) => {
  const { docker, api, settings } = await startDaemon(t);
  await supplierContract(t, { docker, api, ...(await assemble(t, settings)) });
});

await t.test('a laptop', async (t) => {
  expectWarnings(t, notice('send'), 'daemon-down');
  const { docker, api, settings } = await startDaemon(t);
  const access = { users: file(htpasswd([ALICE])), builds: [`${DEV}/{user}/**`] };
  const gateway = await assemble(t, { docker: { host: 'none' }, access });
  const laptop = await startLaptop(t, docker, { settings });
  await laptop.connect(gateway.port.addresses[0].port);
  await supplierContract(t, { docker, api, ...gateway });
});
