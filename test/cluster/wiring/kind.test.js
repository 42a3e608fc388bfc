// The real kind command. Its node image can't be fetched here, so this one has a real containerd and no kubeadm.
import '../../rig/isolate.js';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { engines, envOf } from '../../rig/engines.js';
import { file, folder, run, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { nodeIn, prepareStandIns } from '../../rig/stand-ins/node.js';

const docker = await startDockerd(t, 'old');
await prepareStandIns(docker);
const init = `#!/bin/sh
echo 'Reached target Multi-User System'
while true; do containerd >/dev/null 2>&1; done`;
const kubeconfig = JSON.stringify({
  clusters: [{ name: 'c', cluster: { server: 'https://node:6443' } }],
  users: [{ name: 'u', user: {} }],
  contexts: [{ name: 'x', context: { cluster: 'c', user: 'u' } }],
});
const programs = ['new/usr/bin', 'old/usr/bin', 'old/usr/sbin']
  .map((folder) => `${engines}/${folder}`)
  .join(':');
await docker.build('rig.test/kind-node:1', 'node', {
  files: { init, kubeconfig },
  args: ['--network', 'host'],
  steps: `FROM stand-in:node
COPY init /sbin/
COPY kubeconfig /etc/kubernetes/admin.conf
RUN mkdir -p /kind/manifests /etc/containerd /var && echo v1.34.0 > /kind/version && touch /kind/manifests/default-cni.yaml /kind/manifests/default-storage.yaml \\
 && printf '#!/bin/sh\\nexit 0\\n' | tee /sbin/kubeadm > /sbin/kubectl && chmod +x /sbin/kube* && rm /lib && mkdir /lib && ln -s /usr/lib/x86_64-linux-gnu /lib/ \\
 && printf 'version = 2\\n[plugins."io.containerd.grpc.v1.cri"]\\nsandbox_image = "pause"\\n' > /etc/containerd/config.toml
ENV PATH=${programs}:/sbin:/usr/bin:/bin LD_LIBRARY_PATH=${envOf().LD_LIBRARY_PATH}
ENTRYPOINT ["/sbin/init"]`,
});
// --privileged takes every capability, which a machine that is itself a container may not have to give.
const unprivileged = folder({
  docker: `#!/bin/sh
verb=$1
for word; do
  shift
  if [ "$word" != --privileged ]; then set -- "$@" "$word"
  elif [ $verb = run ]; then set -- "$@" --cap-add=SYS_ADMIN --cap-add=NET_ADMIN -v /sys/fs/cgroup:/sys/fs/cgroup; fi
done
exec ${engines}/old/usr/bin/docker "$@"`,
});
const env = { ...docker.cliOptions().env, PATH: `${unprivileged}:${envOf('new').PATH}` };
const settings = { registries: { 'dev.registry.test': { upstream: 'none' } }, docker: { host: docker.host } };
const proxy = await startProxy(t, settings, { env });

await t.test('kind create takes what kind takes, and wires every node', async (t) => {
  const config = file(`kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - &node
    role: control-plane
    extraMounts: [{hostPath: /usr, containerPath: /usr, readOnly: true}, {hostPath: ${engines}, containerPath: ${engines}, readOnly: true}]
  - {<<: *node, role: worker}
`);
  const made = await proxy.cli(
    'kind',
    'create',
    'real',
    '--',
    '--config',
    config,
    '--image',
    'rig.test/kind-node:1',
  );
  if (made.code !== 0) throw new Error(made.output);
  t.equal(await run(['kind', 'get', 'clusters'], { env }), 'real');
  for (const name of ['real-control-plane', 'real-worker']) {
    const node = await nodeIn(docker, name);
    for (const mark of ['A', 'B']) {
      await docker.build('dev.registry.test/app:dev', name + mark);
      await t.resolves(
        waitFor(mark, async () => (await node.runPod('dev.registry.test/app:dev')) === name + mark, 30, 300),
      );
    }
    t.notMatch(await node.sh('env'), /_proxy=./i);
  }
});
