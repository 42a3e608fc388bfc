import { join } from 'node:path';
import { fullName } from '../containerd.js';
import { cri } from '../cri.js';
import { engines, envOf } from '../engines.js';
import { waitFor } from '../processes.js';

// Stand-ins for k3d and kind nodes: containers with their labels and paths, running a real containerd.

export const K3S_CERTS = '/var/lib/rancher/k3s/agent/etc/containerd/certs.d';
const LABELS = {
  k3d: ({ cluster, role = 'server' }) => [`k3d.cluster=${cluster}`, `k3d.role=${role}`],
  kind: ({ cluster, role = 'control-plane' }) => [
    `io.x-k8s.kind.cluster=${cluster}`,
    `io.x-k8s.kind.role=${role}`,
  ],
  minikube: ({ name }) => ['created_by.minikube.sigs.k8s.io=true', `name.minikube.sigs.k8s.io=${name}`],
};
const FLAVOURS = {
  k3d: {
    config: '/var/lib/rancher/k3s/agent/etc/containerd/config.toml',
    settings: `[plugins."io.containerd.grpc.v1.cri".registry]\n  config_path = "${K3S_CERTS}"\n`,
    // Like k3s, it has BusyBox alone, and passes CONTAINERD_ variables on without the prefix.
    path: '/bin',
    before: 'export HTTPS_PROXY=${CONTAINERD_HTTPS_PROXY:-$HTTPS_PROXY}',
  },
  kind: {
    config: '/etc/containerd/config.toml',
    settings: '[plugins."io.containerd.grpc.v1.cri"]\n  sandbox_image = "pause"\n',
    path: '/sbin:/usr/bin:/bin',
    before: '',
  },
};
FLAVOURS.minikube = {
  ...FLAVOURS.kind,
  settings: '[plugins."io.containerd.grpc.v1.cri".registry]\n  config_path = "/etc/containerd/certs.d"\n',
};
export const SYSTEMCTL = `#!/bin/sh
[ "$1" = restart ] || exit 0
old=$(pidof "$(echo "$2" | sed s/docker/dockerd/)")
kill $old
while kill -0 $old 2>/dev/null; do sleep 0.1; done
`;
/** minikube's default runtime. It gets the variables of its unit's drop-ins, as under systemd. */
const DOCKER_RUNTIME = `echo 'runtime-endpoint: unix:///var/run/cri-dockerd.sock' > /etc/crictl.yaml
while true; do env $(cat /etc/systemd/system/docker.service.d/* | sed -n 's/^Environment="\\(.*\\)"/\\1/p') dockerd --iptables=false --bridge=none --ip-forward=false --data-root /var/lib/containerd/docker; done`;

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
  { flavour, cluster, name, role, set = 'new', env = [], volumes = [], own = '', network = 'kind', runtime },
) {
  const { config, settings, path, before } = FLAVOURS[flavour];
  const script =
    runtime === 'docker'
      ? DOCKER_RUNTIME
      : `mkdir -p $(dirname ${config}); [ -f ${config} ] || printf 'version = 2\\n%s' "$1" > ${config}\n${before}\nwhile true; do containerd --config ${config}; done`;
  const programs = [set, 'old'].flatMap((name) =>
    ['usr/bin', 'usr/sbin'].map((folder) => join(engines, name, folder)),
  );
  const options = [
    ...LABELS[flavour]({ cluster, role, name }).map((label) => `--label=${label}`),
    ...[
      '/usr:/usr:ro',
      `${engines}:${engines}:ro`,
      '/var/lib/containerd',
      '/sys/fs/cgroup:/sys/fs/cgroup',
      ...volumes,
    ].map((volume) => `--volume=${volume}`),
    ...[
      `PATH=${programs.join(':')}:${path}`,
      `LD_LIBRARY_PATH=${envOf().LD_LIBRARY_PATH}`,
      'GOMAXPROCS',
      'GOGC',
      ...env,
    ].map((variable) => `--env=${variable}`),

    ...[
      '--cap-add=SYS_ADMIN',
      '--cap-add=NET_ADMIN',
      '--tmpfs=/usr/local',
      '--tmpfs=/usr/sbin',
      '--security-opt=seccomp=unconfined',
      '--tmpfs=/run',
      `--network=${network}`,
      `--name=${name}`,
    ],
  ];
  await docker('run', '-d', ...options, 'stand-in:node', '/bin/sh', '-c', script, 'sh', settings + own);
  // k3d writes its alias into the running node, so a restart by Docker loses it.
  if (flavour === 'k3d' && network === 'kind')
    await docker('exec', name, 'sh', '-c', 'echo 172.31.0.1 host.k3d.internal >> /etc/hosts');
  return nodeIn(docker, name, runtime);
}

/** A container that runs containerd, as the kubelet would use it. */
export async function nodeIn(docker, name, runtime) {
  const sh = (command) => docker('exec', name, '/bin/sh', '-c', command);
  const socket = async () =>
    cri(`/proc/${await docker('inspect', '-f', '{{.State.Pid}}', name)}/root/run/containerd/containerd.sock`);
  const images = Object.fromEntries(
    ['pull', 'has'].map((call) => [call, async (...given) => (await socket())[call](...given)]),
  );
  const ready = () =>
    waitFor(`${name} to start`, () =>
      runtime ? sh('docker version') : images.has('probe').then(() => true),
    );
  await ready();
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
