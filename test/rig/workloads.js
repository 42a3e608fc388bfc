// Images and Kubernetes objects for the tests on a real cluster.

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

/** A spec whose first container has a probe that passes, so that `rollout --wait` need not watch it for a while. */
export function probed(spec, more) {
  const readinessProbe = { exec: { command: ['/bin/busybox', 'true'] }, ...more };
  return { ...spec, containers: [{ ...spec.containers[0], readinessProbe }, ...spec.containers.slice(1)] };
}

export function cronJob(name, spec, { namespace, ...more } = {}) {
  const template = { metadata: { labels: { app: name } }, spec: { ...spec, restartPolicy: 'Never' } };
  return {
    apiVersion: 'batch/v1',
    kind: 'CronJob',
    metadata: { name, namespace },
    spec: { schedule: '0 0 29 2 *', jobTemplate: { spec: { template, ...more } } },
  };
}

export function job(name, spec, options) {
  const { apiVersion, metadata, spec: ofCronJob } = cronJob(name, spec, options);
  return { apiVersion, kind: 'Job', metadata, spec: ofCronJob.jobTemplate.spec };
}
