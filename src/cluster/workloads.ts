import { parseBoolean } from '../config/values.js';
import { type Digest, isDigest } from '../oci/digest.js';
import { type ImageName, parseImageName } from '../oci/reference.js';
import type {
  ClusterObjects,
  Container,
  ContainerStatus,
  Controller,
  Metadata,
  Pod,
  PodSpec,
} from './kubernetes.js';

/** A controller with its pods; or the pods of a Job or another owner; or a pod by itself. */
export interface Workload {
  kind: string;
  namespace: string;
  name: string;
  /** For the kinds that can be restarted. */
  controller?: Controller;
  pods: Pod[];
  /** It or its namespace asks for rollouts, or says no to them. */
  annotated?: boolean;
}

/** One container of one pod. */
export interface PodImage {
  pod: Pod;
  container: Container;
  image: ImageName;
  /** What it runs or ran. Absent until it has started. */
  digest?: Digest;
  /** Why the kubelet can't get the image. */
  pullError?: string;
}

export const ROLLOUT_ANNOTATION = 'autoregistry/rollout';
const PULL_FAILURES = ['ErrImagePull', 'ImagePullBackOff'];
const START_FAILURES =
  /^(CrashLoopBackOff|ErrImage|ImagePullBackOff|InvalidImageName|CreateContainer(Config)?Error|RunContainerError)/;

export const containersOf = ({ initContainers = [], containers }: PodSpec): Container[] => [
  ...initContainers,
  ...containers,
];
export const statusesOf = ({ status }: Pod): ContainerStatus[] => [
  ...(status?.initContainerStatuses ?? []),
  ...(status?.containerStatuses ?? []),
];
export const controllerOf = ({ metadata }: Pod): { kind: string; name: string } | undefined =>
  metadata.ownerReferences?.find(({ controller }) => controller);

/** Nothing, for an image that is named by digest. */
export function tagOf({ image = '' }: Container): ImageName | undefined {
  return image.includes('@') ? undefined : parseImageName(image);
}

export function imagesOf(pod: Pod): PodImage[] {
  return containersOf(pod.spec).flatMap((container) => {
    const image = tagOf(container);
    const { imageID = '', state } = statusesOf(pod).find(({ name }) => name === container.name) ?? {};
    const digest = /sha\d+:[0-9a-f]+$/.exec(imageID)?.[0];
    const { reason = '', message = reason } = state?.waiting ?? {};
    return image
      ? [
          {
            pod,
            container,
            image,
            digest: isDigest(digest) ? digest : undefined,
            pullError: PULL_FAILURES.includes(reason) ? message : undefined,
          },
        ]
      : [];
  });
}

/** Why a pod is not ready, and whether waiting is likely to help. Nothing, if it is ready. */
export function troubleOf(pod: Pod): { reason: string; failed: boolean } | undefined {
  for (const { name, state, lastState } of statusesOf(pod)) {
    const { reason = '', message } = state?.waiting ?? {};
    const exit = lastState?.terminated && `exit code ${lastState.terminated.exitCode}`;
    if (START_FAILURES.test(reason))
      return {
        failed: true,
        reason: `pod ${pod.metadata.name}, container ${name}: ${[reason, exit ?? message].filter(Boolean).join(': ')}`,
      };
  }
  const { conditions = [], phase = 'Pending' } = pod.status ?? {};
  if (conditions.some(({ type, status }) => type === 'Ready' && status === 'True')) return undefined;
  return {
    failed: false,
    reason: `pod ${pod.metadata.name}: ${conditions.find(({ status, message }) => status !== 'True' && message)?.message ?? phase}`,
  };
}

/** A ReplicaSet's name is its Deployment's with the hash that its pods carry, which saves listing them. */
function workloadOf(pod: Pod): { kind: string; name: string } {
  const { kind, name } = controllerOf(pod) ?? { kind: 'Pod', name: pod.metadata.name };
  const suffix = `-${pod.metadata.labels?.['pod-template-hash']}`;
  return kind === 'ReplicaSet' && name.endsWith(suffix)
    ? { kind: 'Deployment', name: name.slice(0, -suffix.length) }
    : { kind, name };
}

/** The kinds of object, beyond Deployments, that it takes to decide about these pods. */
export function alsoNeeded(pods: Pod[], deployments: Controller[]): Set<string> {
  const workloads = workloadsIn({ pods, controllers: deployments, namespaces: [] }).filter(
    (workload) => workload.pods.length > 0,
  );
  return new Set(
    workloads.flatMap(({ kind, annotated }) => (annotated === undefined ? [kind, 'Namespace'] : [])),
  );
}

export function workloadsIn({ pods, controllers, namespaces }: ClusterObjects): Workload[] {
  const choiceOf = ({ annotations }: Metadata): boolean | undefined =>
    parseBoolean(annotations?.[ROLLOUT_ANNOTATION] ?? '');
  const choices = new Map(namespaces.map(({ metadata }) => [metadata.name, choiceOf(metadata)]));
  const workloads = new Map<string, Workload>();
  for (const controller of controllers) {
    const { kind, metadata } = controller;
    const { namespace, name } = metadata;
    const annotated = choiceOf(metadata) ?? choices.get(namespace);
    if (!metadata.deletionTimestamp)
      workloads.set(`${namespace}/${kind}/${name}`, {
        kind,
        namespace,
        name,
        controller,
        pods: [],
        annotated,
      });
  }
  for (const pod of pods) {
    const { namespace, deletionTimestamp } = pod.metadata;
    if (deletionTimestamp || ['Succeeded', 'Failed'].includes(pod.status?.phase ?? '')) continue;
    const { kind, name } = workloadOf(pod);
    const key = `${namespace}/${kind}/${name}`;
    if (!workloads.has(key)) workloads.set(key, { kind, namespace, name, pods: [] });
    workloads.get(key)!.pods.push(pod);
  }
  return [...workloads].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, workload]) => workload);
}
