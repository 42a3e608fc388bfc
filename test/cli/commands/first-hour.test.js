// Runs the commands of docs/first-hour.md as they are written, on a real Kubernetes, and checks the output shown there.
import '../../rig/isolate.js';
import '../../rig/needs-kubernetes.js';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { root } from '../../rig/engines.js';
import { cleanEnv } from '../../rig/environment.js';
import { startCluster } from '../../rig/kubernetes.js';
import { attempt, folder, run, waitFor } from '../../rig/processes.js';
import { CLI } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';

/** Each `$` line of a page's console blocks, with the output under it. */
function stepsIn(page) {
  const blocks = [...readFileSync(join(root, page), 'utf8').matchAll(/```console\n([^]*?)```/g)];
  return blocks
    .flatMap(([, block]) => block.split(/^\$ /m).slice(1))
    .map((step) => ({ command: step.split('\n')[0], shown: step.slice(step.indexOf('\n')).trim() }));
}

function shows(output, shown) {
  const squeezed = (text) => text.replace(/\s+/g, ' ').trim();
  const parts = shown.split('…').map((part) => squeezed(part).replace(/[^\w ]/g, '\\$&'));
  return new RegExp(parts.join('.*')).test(squeezed(output));
}

const docker = await startDockerd(t, 'old');
await docker.build('busybox', 'base', {
  steps: 'RUN ["/bin/busybox", "--install", "-s", "/bin"]',
  args: ['--network', 'host'],
});
const hub = await startRegistry(t);
const { node, env: forKubectl } = await startCluster(t, docker);

// k3d can't run here, so the cluster is there already. There is no service manager, so the proxy runs detached.
const bin = folder({
  autoregistry: `#!/bin/sh\nexec ${CLI.join(' ')} "$@"\n`,
  k3d: `#!/bin/sh\n[ "$2" != delete ] || docker kill ${node}\n`,
});
const home = folder({
  '.config/autoregistry/autoregistry.yaml': JSON.stringify({ registries: { 'docker.io': hub.settings } }),
});
const env = { ...cleanEnv(home), ...forKubectl, DOCKER_HOST: docker.host };

let cwd = folder();
cpSync(join(root, 'docs/examples'), join(cwd, 'docs/examples'), { recursive: true });
await run(['sh', '-c', 'git init && git add .'], { cwd });
const shell = (command) => attempt(['sh', '-c', `PATH=${bin}:$PATH; exec 2>&1; ${command}`], { cwd, env });
t.teardown(() => shell('autoregistry down'));

const steps = stepsIn('docs/first-hour.md');
await t.test('each command does what the page shows', async (t) => {
  for (const { command, shown } of steps) {
    let result = await shell(command);
    // A reader repeats it until the cluster has settled.
    if (command.startsWith('autoregistry status'))
      await waitFor(
        () => `${command} to print ${shown}, not ${result.stdout}`,
        async () => shows((result = await shell(command)).stdout, shown),
        120,
        500,
      );
    t.same(
      [result.code, shows(result.stdout, shown)],
      [shown.includes('is not ready') ? 1 : 0, true],
      command,
      {
        output: result.stdout,
      },
    );
    if (command.startsWith('cd ')) cwd = join(cwd, command.slice(3));
  }
});

await t.test("the page begins with the README's path to a first pod", async (t) => {
  const readme = stepsIn('README.md');
  t.ok(readme.length > 0);
  t.same(readme, steps.slice(0, readme.length));
});
