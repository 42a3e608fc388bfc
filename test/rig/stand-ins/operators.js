// Controllers that can't run here. Each does the one thing that matters to a restart, against the real API.
import { sleep } from '../processes.js';

function keepDoing(t, step) {
  let isOver = false;
  const loop = (async () => {
    for (; !isOver; await sleep(200)) await step().catch(() => {});
  })();
  t.teardown(() => ((isOver = true), loop));
}

const ownedBy = ({ apiVersion, kind, metadata: { name, uid } }) => [
  { apiVersion, kind, name, uid, controller: true },
];

/** Owns these Deployments, and takes every annotation off their pod templates. */
export async function startOperator(t, cluster, ...deployments) {
  const resource = await cluster.call('POST', '/api/v1/namespaces/default/configmaps', {
    metadata: { generateName: 'resource-' },
  });
  const path = '/apis/apps/v1/namespaces/default/deployments';
  for (const { metadata, ...rest } of deployments)
    await cluster.call('POST', path, {
      ...rest,
      metadata: { ...metadata, ownerReferences: ownedBy(resource) },
    });
  keepDoing(t, async () => {
    for (const { metadata, spec } of (await cluster.get(path)).items)
      if (metadata.ownerReferences && spec.template.metadata.annotations)
        await cluster.call('PATCH', `${path}/${metadata.name}`, {
          spec: { template: { metadata: { annotations: null } } },
        });
  });
}

const ROLLOUTS = '/apis/argoproj.io/v1alpha1/namespaces/default/rollouts';

/** Installs Argo's Rollout kind, and makes one from a Deployment. Its pods are deleted if they are older than `restartAt`. */
export async function startArgoRollout(t, cluster, { metadata, spec }) {
  const schema = { openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true } };
  await cluster.call('POST', '/apis/apiextensions.k8s.io/v1/customresourcedefinitions', {
    metadata: { name: 'rollouts.argoproj.io' },
    spec: {
      group: 'argoproj.io',
      scope: 'Namespaced',
      names: { kind: 'Rollout', plural: 'rollouts' },
      versions: [{ name: 'v1alpha1', served: true, storage: true, schema, subresources: { status: {} } }],
    },
  });
  await cluster.kubectl('wait', '--for=condition=Established', 'crd/rollouts.argoproj.io');
  const rollout = await cluster.call('POST', ROLLOUTS, {
    apiVersion: 'argoproj.io/v1alpha1',
    kind: 'Rollout',
    metadata,
    spec,
  });
  const labels = { ...spec.selector.matchLabels, 'rollouts-pod-template-hash': 'abc' };
  await cluster.call('POST', '/apis/apps/v1/namespaces/default/replicasets', {
    metadata: { name: `${metadata.name}-abc`, labels, ownerReferences: ownedBy(rollout) },
    spec: { selector: { matchLabels: labels }, template: { ...spec.template, metadata: { labels } } },
  });
  const read = () => cluster.get(`${ROLLOUTS}/${metadata.name}`);
  keepDoing(t, async () => {
    const now = await read();
    const status = { observedGeneration: String(now.metadata.generation) };
    if (now.status?.observedGeneration !== status.observedGeneration)
      await cluster.call('PATCH', `${ROLLOUTS}/${metadata.name}/status`, { status });
    const restartAt = Date.parse(now.spec.restartAt);
    for (const { metadata: pod } of restartAt <= Date.now() ? await cluster.pods(metadata.name) : [])
      if (Date.parse(pod.creationTimestamp) < restartAt)
        await cluster.call('DELETE', `/api/v1/namespaces/default/pods/${pod.name}`);
  });
  return read;
}
