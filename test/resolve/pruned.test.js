// A build that left the daemon still pulls if upstream has no such repository, however it says that.
import '../rig/isolate.js';
import t from 'tap';
import { startNode } from '../rig/containerd.js';
import { startDockerd } from '../rig/dockerd.js';
import { startFaults } from '../rig/faults.js';
import { image } from '../rig/images.js';
import { startProxy } from '../rig/proxy.js';
import { ALICE, startRegistry } from '../rig/registry.js';
import { answered, expectWarnings } from '../rig/warnings.js';

const [docker, registry] = [await startDockerd(t, 'old'), await startRegistry(t, { auth: 'bearer' })];
const front = await startFaults(t, registry.url, { tls: true });
const proxy = await startProxy(t, {
  registries: { 'up.test': front.settings },
  docker: { host: docker.host },
});
const node = await startNode(t, 'new', { proxy });
const says = (status, code, message) => (request, response) =>
  response
    .writeHead(status, { 'content-type': 'application/json' })
    .end(JSON.stringify({ errors: [{ code, message }] }));

await docker.build('up.test/app:dev', 'pruned');
await node.pull('up.test/app:dev');
await docker('image', 'prune', '-af');

const WAYS_TO_LACK = {
  'a 401 for want of a scope': (request, response, pass) => pass(),
  'a 403': says(403, 'DENIED', 'requested access to the resource is denied'),
  'a 400': says(400, 'NAME_INVALID', 'invalid repository name'),
  'a 401 that names the project': says(401, 'UNAUTHORIZED', 'project app not found'),
  'a 404': says(404, 'NAME_UNKNOWN', 'repository name not known to registry'),
};
for (const [way, fault] of Object.entries(WAYS_TO_LACK)) {
  await t.test(`upstream answers ${way}`, async (t) => {
    front.on(/manifests/, fault);
    t.equal(await node.pullAndRun('up.test/app:dev'), 'pruned');
  });
}

await t.test('a real refusal stays one', async (t) => {
  expectWarnings(t, answered(401), answered(403));
  front.on(/manifests/, says(403, 'POLICY', 'blocked: 3 vulnerabilities'));
  await t.rejects(node.pull('up.test/app:dev'), /403 blocked/);
  front.heal();
  await t.rejects(
    node.pull('up.test/app:dev', { username: 'alice', password: 'wrong' }),
    /pull access denied/,
  );
});

await t.test("a pull secret that shows the repository gets upstream's image", async (t) => {
  const { config } = await registry.put('app:dev', await image());
  t.match((await node.pull('up.test/app:dev', ALICE)).toString(), config.digest);
});
