// Nodes that are not ready when their tool returns, or that never run pods.
import '../../rig/isolate.js';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { cleanEnv } from '../../rig/environment.js';
import { folder, start, waitFor } from '../../rig/processes.js';
import { CLI, startProxy } from '../../rig/proxy.js';
import { prepareStandIns, startStandIn } from '../../rig/stand-ins/node.js';

const APP = 'dev.registry.test/app:dev';
const docker = await startDockerd(t, 'old');
await prepareStandIns(docker);
await docker.build(APP, 'A');
// k3d can't run here, so the test starts its nodes.
const PATH = `${folder({ k3d: '#!/bin/sh\n' })}:${process.env.PATH}`;
const proxy = await startProxy(t, {
  cluster: { rollout: 'off' },
  registries: { 'dev.registry.test': { upstream: 'none' } },
  docker: { host: docker.host },
});

await t.test('create waits for a node whose containerd has yet to answer', async (t) => {
  const node = await startStandIn(docker, { flavour: 'k3d', cluster: 'slow', name: 'k3d-slow-server-0' });
  await node.sh('kill -STOP $(pidof containerd)');
  const env = { ...cleanEnv(proxy.home), PATH };
  const creating = start([...CLI, 'k3d', 'create', 'slow', '--', '--wait=false'], { cwd: proxy.home, env });
  await waitFor(
    () => creating.output,
    () => creating.stderr.includes('waiting for k3d-slow-server-0 to start'),
  );
  await node.sh('kill -CONT $(pidof containerd)');
  t.equal(await creating.exited, 0, creating.output);
  t.equal(await node.runPod(APP), 'A');
  await docker('rm', '-f', node.name);
});

await t.test('a k3s server with --disable-agent needs no containerd, and its agents are wired', async (t) => {
  const labels = ['--label=k3d.cluster=lean', '--label=k3d.role=server'];
  const command = ['sh', '-c', 'sleep 999; exit', 'server', '--disable-agent'];
  await docker(
    'run',
    '-d',
    '--name=k3d-lean-server-0',
    '--network=kind',
    ...labels,
    'stand-in:node',
    ...command,
  );
  t.match(await proxy.cli('attach', 'lean'), { code: 0 });
  const agent = await startStandIn(docker, {
    flavour: 'k3d',
    cluster: 'lean',
    role: 'agent',
    name: 'k3d-lean-agent-0',
  });
  await t.resolves(waitFor('a pull', async () => (await agent.runPod(APP)) === 'A', 60, 300));
  t.match(await proxy.cli('doctor'), { code: 0, stdout: /ok +node k3d-lean-server-0: runs no pods/ });
  t.match(await proxy.cli('detach', 'lean'), { code: 0 });
  await docker('rm', '-f', 'k3d-lean-server-0', agent.name);
});

const minikube = (name) => startStandIn(docker, { flavour: 'minikube', name, set: 'old', runtime: 'docker' });

await t.test(
  "a restart of minikube's Docker passes systemd's start limit, and waits for the API",
  async (t) => {
    const node = await minikube('mini');
    // systemd refuses the restart until it is reset. The API is then down for its next three probes.
    await node.sh(`mv /sbin/systemctl /sbin/restarter && cat > /sbin/systemctl <<'END' && cat > /sbin/kubectl <<'END' && chmod +x /sbin/*ctl
#!/bin/sh
case $1 in reset-failed) : > /tmp/reset ;; restart) [ -f /tmp/reset ] || exit 1; : > /tmp/probes ;; esac
exec /sbin/restarter "$@"
END
#!/bin/sh
case $* in *readyz*) [ ! -f /tmp/probes ] || { echo >> /tmp/probes; [ $(wc -l < /tmp/probes) -gt 3 ]; } ;; *) exit 1 ;; esac
END`);
    t.match(await proxy.cliJson('attach', 'mini'), [{ restarted: true }]);
    t.equal(await node.sh('wc -l < /tmp/probes'), '4');
  },
);

await t.test('an added minikube node is wired once it has the runtime of its cluster', async (t) => {
  await proxy.stop();
  const added = await minikube('mini-m02');
  await added.sh('mv /etc/crictl.yaml /tmp; containerd --root /var/lib/containerd/own >/dev/null 2>&1 &');
  await waitFor('its containerd', () => added.sh('ctr version'));
  await proxy.start();
  t.match((await proxy.cli('status')).stdout, 'minikube has not set up its docker yet');
  await added.sh('mv /tmp/crictl.yaml /etc');
  await t.resolves(waitFor('a pull by its Docker', () => added.sh(`docker pull ${APP}`), 60, 500));
  await docker('rm', '-f', 'mini', added.name);
});
