import { join } from 'node:path';
import { fullName } from './containerd.js';
import { cri } from './cri.js';
import { engines, envOf } from './engines.js';
import { waitFor } from './processes.js';

// Stand-ins for k3d and kind nodes: containers with their labels and paths, running a real containerd.

export const K3S_CERTS = '/var/lib/rancher/k3s/agent/etc/containerd/certs.d';
const LABELS = { k3d: ['k3d.cluster', 'k3d.role'], kind: ['io.x-k8s.kind.cluster', 'io.x-k8s.kind.role'] };
const FLAVOURS = {
  k3d: {
    role: 'server',
    config: '/var/lib/rancher/k3s/agent/etc/containerd/config.toml',
    settings: `[plugins."io.containerd.grpc.v1.cri".registry]\n  config_path = "${K3S_CERTS}"\n`,
    // Like k3s, it has BusyBox alone, and passes CONTAINERD_ variables on without the prefix.
    path: '/bin',
    before: 'export HTTPS_PROXY=${CONTAINERD_HTTPS_PROXY:-$HTTPS_PROXY}',
  },
  kind: {
    role: 'control-plane',
    config: '/etc/containerd/config.toml',
    settings: '[plugins."io.containerd.grpc.v1.cri"]\n  sandbox_image = "pause"\n',
    path: '/sbin:/usr/bin:/bin',
    before: '',
  },
};
const SYSTEMCTL =
  '#!/bin/sh\nold=$(pidof containerd)\nkill $old\nwhile kill -0 $old 2>/dev/null; do sleep 0.1; done\n';

export async function prepareStandIns(docker) {
  const steps =
    'RUN ["/bin/busybox", "--install", "-s", "/bin"]\nCOPY systemctl /sbin/\nRUN ln -s usr/lib /lib && ln -s usr/lib64 /lib64 && mkdir -p /tmp /etc/ssl/certs';
  await docker.build('stand-in:node', 'node', {
    steps,
    files: { systemctl: SYSTEMCTL },
    args: ['--network', 'host'],
  });
  await docker('network', 'create', '--subnet', '172.31.0.0/24', '--gateway', '172.31.0.1', 'kind');
}

export async function startStandIn(
  docker,
  { flavour, cluster, name, role, set = 'new', env = [], volumes = [] },
) {
  const { config, settings, path, before, ...defaults } = FLAVOURS[flavour];
  const script = `mkdir -p $(dirname ${config}) && printf 'version = 2\\n%s' "$1" > ${config}\n${before}\nwhile true; do containerd --config ${config}; done`;
  const programs = [set, 'old'].flatMap((name) =>
    ['usr/bin', 'usr/sbin'].map((folder) => join(engines, name, folder)),
  );
  const options = [
    ...LABELS[flavour].map((label, index) => `--label=${label}=${[cluster, role ?? defaults.role][index]}`),
    ...[
      '/usr:/usr:ro',
      `${engines}:${engines}:ro`,
      '/var/lib/containerd',
      '/sys/fs/cgroup:/sys/fs/cgroup',
      ...volumes,
    ].map((volume) => `--volume=${volume}`),
    ...[`PATH=${programs.join(':')}:${path}`, `LD_LIBRARY_PATH=${envOf().LD_LIBRARY_PATH}`, ...env].map(
      (variable) => `--env=${variable}`,
    ),
    ...(flavour === 'k3d' ? ['--add-host=host.k3d.internal:172.31.0.1'] : []),
    ...[
      '--cap-add=SYS_ADMIN',
      '--cap-add=NET_ADMIN',
      '--tmpfs=/usr/local',
      '--tmpfs=/usr/sbin',
      '--security-opt=seccomp=unconfined',
      '--tmpfs=/run',
      '--network=kind',
      `--name=${name}`,
    ],
  ];
  await docker('run', '-d', ...options, 'stand-in:node', '/bin/sh', '-c', script, 'sh', settings);
  const images = cri(
    `/proc/${await docker('inspect', '-f', '{{.State.Pid}}', name)}/root/run/containerd/containerd.sock`,
  );
  const ready = () => waitFor(`${name} to start`, () => images.has('probe').then(() => true));
  await ready();
  const sh = (command) => docker('exec', name, '/bin/sh', '-c', command);
  return {
    ...images,
    name,
    sh,
    ready,
    /** What a pod with `imagePullPolicy: IfNotPresent` would print. */
    async runPod(image) {
      if (!(await images.has(image))) await images.pull(image);
      return sh(`ctr -n k8s.io run --rm --cgroup '' ${fullName(image)} pod${Date.now()}`);
    },
  };
}
