// The ways in which a pod of today's Kubernetes uses an image, on two nodes with Services, DNS and a webhook.
import '../../rig/isolate.js';
import '../../rig/needs-kubernetes.js';
import { createServer } from 'node:https';
import { json } from 'node:stream/consumers';
import t from 'tap';
import { fullName } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { HOST_ADDRESS, startCluster } from '../../rig/kubernetes.js';
import { certificate, testPki } from '../../rig/pki.js';
import { file, listen, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { pod, podSpec, SERVER, workload } from '../../rig/workloads.js';

const docker = await startDockerd(t, 'old');
const proxy = await startProxy(t, {
  registries: { 'docker.io': { upstream: 'none' } },
  docker: { host: docker.host },
});
const cluster = await startCluster(t, docker, { services: true });
const agent = await cluster.addAgent('renamed');
await proxy.cli('attach', 'dev', '--rollout');

const build = (name, mark) => docker.build(name, mark, SERVER);
const restartsOf = (name) => proxy.events({ event: 'rollout', workload: new RegExp(`/${name}$`) });
const becomesCurrent = (name, image) =>
  proxy.workload(name, { image: fullName(image), state: 'current', ready: true }, 120);
await build('main:1', 'main');

await t.test('a sidecar gets its build', async (t) => {
  await build('side:dev', 'A');
  const sidecar = { name: 'side', image: 'side:dev', restartPolicy: 'Always' };
  await cluster.create(workload('with-sidecar', podSpec('main:1', { initContainers: [sidecar] })));
  await cluster.runs('with-sidecar', 'A', { container: 'side' });
  await build('side:dev', 'B');
  await cluster.runs('with-sidecar', 'B', { container: 'side' });
  await becomesCurrent('with-sidecar', 'side:dev');
  t.match(restartsOf('with-sidecar'), { length: 1, 0: { images: ['side:dev'] } });
});

await t.test('an image volume gets its build', async (t) => {
  await build('data:dev', 'A');
  const spec = podSpec('main:1', { volumes: [{ name: 'data', image: { reference: 'data:dev' } }] });
  const script = 'trap exit TERM; echo $(/bin/busybox cat /data/mark); /bin/busybox sleep 9999 & wait';
  Object.assign(spec.containers[0], {
    command: ['/bin/busybox', 'sh', '-c', script],
    volumeMounts: [{ name: 'data', mountPath: '/data' }],
  });
  await cluster.create(workload('with-volume', spec));
  await cluster.runs('with-volume', 'A');
  await build('data:dev', 'B');
  await cluster.runs('with-volume', 'B');
  await becomesCurrent('with-volume', 'data:dev');
  t.match(restartsOf('with-volume'), { length: 1, 0: { images: ['data:dev'] } });
});

await t.test(
  "a container that a webhook adds or renames is followed, and the template's name is not",
  async (t) => {
    const { ca } = await testPki();
    const patch = [
      { op: 'replace', path: '/spec/containers/0/image', value: 'mirrored:dev' },
      { op: 'add', path: '/spec/containers/-', value: { name: 'added', image: 'added:dev' } },
    ];
    const webhook = createServer(
      await certificate({ issuer: ca, names: [HOST_ADDRESS] }),
      async (request, response) => {
        const {
          apiVersion,
          kind,
          request: { uid },
        } = await json(request);
        const verdict = { uid, allowed: true, patchType: 'JSONPatch', patch: btoa(JSON.stringify(patch)) };
        response.end(JSON.stringify({ apiVersion, kind, response: verdict }));
      },
    );
    await cluster.create({
      apiVersion: 'admissionregistration.k8s.io/v1',
      kind: 'MutatingWebhookConfiguration',
      metadata: { name: 'inject' },
      webhooks: [
        {
          name: 'inject.rig.test',
          clientConfig: {
            url: `https://${HOST_ADDRESS}:${await listen(t, webhook, 0, HOST_ADDRESS)}`,
            caBundle: btoa(ca.cert),
          },
          objectSelector: { matchLabels: { app: 'injected' } },
          rules: [{ operations: ['CREATE'], apiGroups: [''], apiVersions: ['v1'], resources: ['pods'] }],
          sideEffects: 'None',
          admissionReviewVersions: ['v1'],
        },
      ],
    });
    const injected = pod('injected', podSpec('main:1'));
    await waitFor('the webhook to take effect', async () =>
      (
        await cluster.kubectl('create', '--dry-run=server', '-o=json', '-f', file(JSON.stringify(injected)))
      ).includes('added:dev'),
    );
    for (const name of ['added:dev', 'mirrored:dev', 'written:dev']) await build(name, 'A');
    await cluster.create(workload('injected', podSpec('written:dev')));
    await cluster.runs('injected', 'A', { container: 'added' });
    for (const [name, container] of [
      ['added:dev', 'added'],
      ['mirrored:dev', 'main'],
    ]) {
      await build(name, 'B');
      await cluster.runs('injected', 'B', { container });
      await becomesCurrent('injected', name);
    }
    await build('written:dev', 'B');
    t.match(await proxy.cli('rollout', 'written:dev', '--wait'), {
      code: 1,
      stderr: /no workload uses a build of written:dev/,
    });
    t.same(
      restartsOf('injected').map(({ images }) => images),
      [['added:dev'], ['mirrored:dev']],
    );
  },
);

await t.test("a node with a name of its own gets builds, under any of Docker Hub's names", async (t) => {
  const images = { short: 'acme/held:dev', long: 'registry-1.docker.io/acme/held:dev' };
  await build(images.short, 'A');
  await cluster.create(
    ...Object.entries(images).map(([app, image]) =>
      workload(app, podSpec(image, { nodeName: agent }, 'Never')),
    ),
  );
  for (const app of Object.keys(images)) await cluster.runs(app, 'A');
  await build(images.short, 'B');
  for (const app of Object.keys(images)) await t.resolves(cluster.runs(app, 'B'), app);
});

await t.test("each node gets the build, and a Service's name leads to it from the other node", async (t) => {
  const serve =
    '#!/bin/busybox sh\ntrap exit TERM\necho $(/bin/busybox cat /mark)\n/bin/busybox httpd -f -h / & wait\n';
  const buildSite = (mark) => docker.build('site:dev', mark, { ...SERVER, files: { serve } });
  await buildSite('A');
  await cluster.create(
    workload('everywhere', podSpec('site:dev'), { kind: 'DaemonSet' }),
    workload('site', podSpec('site:dev', { nodeName: agent })),
    pod('visitor', podSpec('main:1', { nodeName: cluster.node })),
    {
      apiVersion: 'v1',
      kind: 'Service',
      metadata: { name: 'site' },
      spec: { selector: { app: 'site' }, ports: [{ port: 80 }] },
    },
  );
  const visit = () =>
    cluster.kubectl(
      'exec',
      'visitor',
      '--',
      '/bin/busybox',
      'timeout',
      '3',
      '/bin/busybox',
      'wget',
      '-qO-',
      'http://site/mark',
    );
  for (const mark of ['A', 'B']) {
    if (mark === 'B') await buildSite(mark);
    await cluster.runs('everywhere', `${mark},${mark}`);
    await t.resolves(waitFor(`the Service to give ${mark}`, async () => (await visit()) === mark, 120, 500));
  }
  t.same([restartsOf('everywhere').length, restartsOf('site').length], [1, 1]);
});
