import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { engines, envOf, root } from './engines.js';
import { file, run, waitFor } from './processes.js';

const KUBERNETES = join(engines, 'kubernetes');

/** Build options for an image that prints its mark and then stays, as a server would. A mark of `crash` exits. */
export const SERVER = {
  files: {
    serve:
      '#!/bin/busybox sh\ntrap exit TERM\necho $(/bin/busybox cat /mark)\n/bin/busybox grep -q crash /mark && exit 3\n/bin/busybox sleep 9999 & wait\n',
  },
  steps: 'COPY serve /\nENTRYPOINT ["/serve"]',
};

export function podSpec(image, more = {}, imagePullPolicy = 'IfNotPresent') {
  return {
    terminationGracePeriodSeconds: 1,
    containers: [{ name: 'main', image, imagePullPolicy }],
    ...more,
  };
}

export const pod = (name, spec) => ({
  apiVersion: 'v1',
  kind: 'Pod',
  metadata: { name, labels: { app: name } },
  spec,
});

export function workload(name, spec, { kind = 'Deployment', annotations, namespace, ...more } = {}) {
  const labels = { app: name };
  const template = { metadata: { labels }, spec };
  return {
    apiVersion: 'apps/v1',
    kind,
    metadata: { name, namespace, annotations },
    spec: { selector: { matchLabels: labels }, template, ...more },
  };
}

/** A real Kubernetes with containerd 1.6, in one container that has the name, labels and paths of a k3d server. */
export async function startCluster(t, docker, { name = 'dev', options = [] } = {}) {
  const node = `k3d-${name}-server-0`;
  await docker.build('rig.test/pause:1', 'pause', SERVER);
  const pause = file('');
  await docker('save', '-o', pause, 'rig.test/pause:1');
  await docker('rmi', 'rig.test/pause:1');
  await docker.build('rig.test/node:1', 'node', {
    files: {
      'pause.tar': readFileSync(pause),
      init: readFileSync(join(root, 'test/rig/kube-node.sh'), 'utf8'),
    },
    steps: [
      'RUN ["/bin/busybox", "--install", "-s", "/bin"]',
      'RUN ln -s usr/lib /lib && ln -s usr/lib64 /lib64 && mkdir -p /tmp /etc/ssl/certs && echo root:x:0:0::/:/bin/sh > /etc/passwd',
      'COPY pause.tar init /',
    ].join('\n'),
    args: ['--network', 'host'],
  });
  await docker('network', 'create', '--subnet', '172.30.0.0/24', '--gateway', '172.30.0.1', `k3d-${name}`);
  const PATH = [
    `${KUBERNETES}/usr/bin`,
    `${engines}/old/usr/bin`,
    `${engines}/old/usr/sbin`,
    '/usr/bin',
    '/usr/sbin',
    '/bin',
  ].join(':');
  const flags = [
    ...[
      `name=${node}`,
      `hostname=${node}`,
      `network=k3d-${name}`,
      `label=k3d.cluster=${name}`,
      'label=k3d.role=server',
      'tmpfs=/run',
      'tmpfs=/usr/local',
    ],
    ...Object.entries({ PATH, KUBERNETES, LD_LIBRARY_PATH: envOf().LD_LIBRARY_PATH }).map(
      (pair) => `env=${pair.join('=')}`,
    ),
    ...[
      '/usr:/usr:ro',
      `${engines}:${engines}:ro`,
      '/sys/fs/cgroup:/sys/fs/cgroup',
      '/var/lib/containerd',
      '/var/lib/kubelet',
    ].map((path) => `volume=${path}`),
    ...['SYS_ADMIN', 'NET_ADMIN', 'SYS_PTRACE'].map((capability) => `cap-add=${capability}`),
    ...['seccomp', 'systempaths'].map((guard) => `security-opt=${guard}=unconfined`),
  ];
  await docker('run', '-d', ...flags.map((flag) => `--${flag}`), ...options, 'rig.test/node:1', '/init');
  t.teardown(() => docker.attempt('kill', node));

  const command = ['docker', 'exec', '-i', node, 'kubectl', '--kubeconfig=/etc/rancher/k3s/k3s.yaml'];
  const kubectl = (...words) => run([...command, ...words], docker.cliOptions());
  const list = async (path) => JSON.parse(await kubectl('get', '--raw', path)).items;
  const cluster = {
    node,
    kubectl,
    list,
    sh: (script) => docker('exec', node, 'sh', '-c', script),
    create: (...items) =>
      run(
        [...command, 'create', '--validate=false', '-f', '-'],
        docker.cliOptions({ input: JSON.stringify({ apiVersion: 'v1', kind: 'List', items }) }),
      ),
    ready: () =>
      waitFor(
        'the cluster',
        async () => {
          const [{ spec, status }] = await list('/api/v1/nodes');
          return (
            !spec.taints &&
            status.conditions.some(({ type, status }) => type === 'Ready' && status === 'True')
          );
        },
        180,
        500,
      ),
    pods: async (app) =>
      (await list(`/api/v1/pods?labelSelector=app=${app}`)).filter(
        ({ metadata }) => !metadata.deletionTimestamp,
      ),
    /** What each of an app's pods has printed, read from the node's disk. */
    async marks(app) {
      const pods = await cluster.pods(app);
      const last = ({ metadata }) =>
        cluster
          .sh(`sed 's/.* //' "$(ls -t /var/log/pods/*_${metadata.uid}/main/*.log | head -n 1)"`)
          .catch(() => '');
      return (await Promise.all(pods.map(last))).join();
    },
    async runs(app, mark, seconds = 60) {
      let seen;
      return waitFor(
        () => `${app} to run ${mark}, not "${seen}"`,
        async () => {
          // This kubelet can take a minute to confirm a deletion, which a StatefulSet and a DaemonSet wait for.
          for (const { metadata } of await list(`/api/v1/pods?labelSelector=app=${app}`))
            if (metadata.deletionTimestamp)
              await kubectl(
                'delete',
                'pod',
                metadata.name,
                '-n',
                metadata.namespace,
                '--force',
                '--grace-period=0',
              );
          return (seen = await cluster.marks(app)) === mark;
        },
        seconds,
        250,
      );
    },
    /** Waits until the kubelet has given up on an app's image for now. */
    backsOff: (app) =>
      waitFor(
        `${app} to back off`,
        async () => /ImagePullBackOff|ErrImagePull/.test(JSON.stringify(await cluster.pods(app))),
        60,
        500,
      ),
  };
  await cluster.ready();
  return cluster;
}
