import { parseBoolean } from '../../../base/settings/values.js';
import { isUnstartedJob, podsOfOldTemplates } from '../../kubernetes/controller-progress.js';
import {
  type ClusterObjects,
  type Controller,
  CONTROLLER_KINDS,
  type Metadata,
  ownerIn,
  type Pod,
  templateOf,
} from '../../kubernetes/objects.js';
import { type ImageReference, ROLLOUT_ANNOTATION, type Workload } from '../snapshot.js';
import { isPullPod } from './shared/pull-pod.js';
import { type PodImages, referencesIn } from './pod-images.js';

interface Owner {
  kind: string;
  name: string;
}

interface Group extends Owner {
  namespace: string;
  controller?: Controller;
  /** A CronJob's Jobs, or a Rollout's ReplicaSets. */
  children: Controller[];
  pods: Pod[];
}

const HASH_LABELS = Object.entries({
  Deployment: 'pod-template-hash',
  Rollout: 'rollouts-pod-template-hash',
});
const PARENT_KINDS: Record<string, string> = { Job: 'CronJob', ReplicaSet: 'Rollout' };

const isFinished = ({ status }: Pod): boolean => status.phase === 'Succeeded' || status.phase === 'Failed';

/** Reads `autoregistry/rollout`. A value that is not a clear yes counts as no, since it may be a mistyped one. */
function choiceIn(metadata?: Pick<Metadata, 'annotations'>): boolean | undefined {
  const value = metadata?.annotations[ROLLOUT_ANNOTATION];
  return value ? (parseBoolean(value) ?? false) : undefined;
}

function jobOf({ metadata }: Pod, objects: ClusterObjects): Controller | undefined {
  const owner = ownerIn(metadata);
  return owner?.kind === 'Job' ? objects.Job.get(`${metadata.namespace}/${owner.name}`) : undefined;
}

/** The workload that a Job or a ReplicaSet is only a part of. */
function parentOf(kind: string, controller?: Controller): Owner | undefined {
  const owner = controller && ownerIn(controller.metadata);
  return owner && owner.kind === PARENT_KINDS[kind] ? owner : undefined;
}

/** The workload that a pod belongs to. For a Deployment, that is the ReplicaSet's name without its hash. */
function topOwnerOf({ metadata }: Pod, objects: ClusterObjects): Owner {
  const owner = ownerIn(metadata);
  // A static pod's owner is its node.
  if (!owner || owner.kind === 'Node') return { kind: 'Pod', name: metadata.name };
  if (owner.kind !== 'Job' && owner.kind !== 'ReplicaSet') return owner;
  for (const [kind, label] of HASH_LABELS) {
    const suffix = `-${metadata.labels[label]}`;
    if (owner.kind === 'ReplicaSet' && owner.name.endsWith(suffix))
      return { kind, name: owner.name.slice(0, -suffix.length) };
  }
  return parentOf(owner.kind, objects[owner.kind].get(`${metadata.namespace}/${owner.name}`)) ?? owner;
}

function groupsIn(objects: ClusterObjects): Group[] {
  const groups = new Map<string, Group>();
  const groupOf = (namespace: string, { kind, name }: Owner): Group => {
    const key = `${namespace}/${kind}/${name}`;
    if (!groups.has(key)) groups.set(key, { kind, namespace, name, children: [], pods: [] });
    return groups.get(key)!;
  };
  for (const kind of CONTROLLER_KINDS)
    for (const controller of objects[kind].values()) {
      const [{ namespace, name, deletionTimestamp }, parent] = [
        controller.metadata,
        parentOf(kind, controller),
      ];
      if (deletionTimestamp) continue;
      if (parent) groupOf(namespace, parent).children.push(controller);
      else groupOf(namespace, { kind, name }).controller = controller;
    }
  for (const pod of objects.Pod.values())
    if (!isPullPod(pod)) groupOf(pod.metadata.namespace, topOwnerOf(pod, objects)).pods.push(pod);
  return [...groups.values()];
}

function makersOf({ kind, controller, children, pods }: Group, objects: ClusterObjects): Controller[] {
  const all = kind === 'CronJob' || kind === 'Rollout' ? children : controller ? [controller] : [];
  if (kind !== 'Job' && kind !== 'CronJob') return all;
  return all.filter((job) => isUnstartedJob(job) && !pods.some((pod) => jobOf(pod, objects) === job));
}

const isSameItem = (a: ImageReference, b: ImageReference): boolean => a.list === b.list && a.item === b.item;
const isSame = (a: ImageReference, b: ImageReference): boolean => isSameItem(a, b) && a.onNode === b.onNode;

/**
 * A webhook may add or rename a pod's images, so the pods say what a workload uses. Its template counts only for pods
 * that are still to be made from it.
 */
function referencesOf(
  { kind, controller }: Group,
  declared: ImageReference[],
  pods: number,
  uses: ImageReference[],
): ImageReference[] {
  const used =
    pods > 1
      ? [
          ...new Map(
            uses.map((use) => [`${use.list} ${use.item} ${use.onNode} ${use.pullPolicy}`, use]),
          ).values(),
        ]
      : uses;
  if (pods > 0 && kind !== 'CronJob' && podsOfOldTemplates(kind, controller) === 0) return used;
  // If some pod has the template's name for a container, another name there is only an earlier template's.
  const inForce = declared.filter((reference) => used.some((use) => isSame(use, reference)));
  return [...declared, ...used.filter((use) => !inForce.some((reference) => isSameItem(use, reference)))];
}

/** An opt-out on the workload, its template or a pod wins. Otherwise the workload's value beats its namespace's. */
function choiceOf({ namespace, controller, pods }: Group, objects: ClusterObjects): boolean | undefined {
  const { jobTemplate } = controller?.spec ?? {};
  const below = [
    templateOf(controller)?.metadata,
    jobTemplate?.metadata,
    ...pods.flatMap((pod) => [pod.metadata, jobOf(pod, objects)?.metadata]),
  ];
  if (below.some((metadata) => choiceIn(metadata) === false)) return false;
  return choiceIn(controller?.metadata) ?? choiceIn(objects.Namespace.get(`/${namespace}`)?.metadata);
}

function newestOf(pods: Pod[]): Pod | undefined {
  const created = ({ metadata }: Pod): string => metadata.creationTimestamp ?? '';
  return pods.reduce<Pod | undefined>(
    (newest, pod) => (newest && created(newest) > created(pod) ? newest : pod),
    undefined,
  );
}

export function workloadsIn(objects: ClusterObjects, podImages: PodImages): Workload[] {
  podImages.update(objects.Pod.values());
  const imagesOf = (pods: Pod[]): Workload['podImages'] => pods.flatMap((pod) => podImages.of(pod));
  return groupsIn(objects).map((group) => {
    const { kind, namespace, name, controller } = group;
    const template = templateOf(controller);
    const unfinished = group.pods.filter((pod) => !isFinished(pod));
    const pods = unfinished.filter(({ metadata }) => !metadata.deletionTimestamp);
    const newest = newestOf(group.pods.filter(({ metadata }) => !metadata.deletionTimestamp));
    const ended = imagesOf(pods.length === 0 && newest ? [newest] : []);
    const live = imagesOf(pods);
    const declared = template ? referencesIn(template.spec) : [];
    const makers = makersOf(group, objects);
    // A Job or a pod that has run to its end will not start again.
    const isOver = (!template || kind === 'Job') && pods.length === 0 && !(template && makers.length > 0);
    return {
      kind,
      namespace,
      name,
      controller,
      template,
      makers,
      isOver,
      references: isOver ? ended : referencesOf(group, declared, pods.length, live),
      pods,
      podImages: live,
      terminating: imagesOf(unfinished.filter(({ metadata }) => metadata.deletionTimestamp)),
      ended,
      annotated: choiceOf(group, objects),
    };
  });
}
