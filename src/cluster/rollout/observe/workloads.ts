import { parseBoolean } from '../../../base/settings/values.js';
import {
  type ClusterObjects,
  type Controller,
  CONTROLLER_KINDS,
  type ControllerKind,
  type Metadata,
  type Pod,
} from '../../kubernetes/objects.js';
import { ROLLOUT_ANNOTATION, type Workload } from '../snapshot.js';
import { type PodImages, referencesIn } from './pod-images.js';

interface Owner {
  kind: string;
  name: string;
}

interface Group extends Owner {
  namespace: string;
  controller?: Controller;
  pods: Pod[];
}

const ownerIn = ({ ownerReferences }: Metadata): Owner | undefined =>
  ownerReferences.find(({ controller }) => controller);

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

function cronJobOf(job?: Controller): Owner | undefined {
  const owner = job && ownerIn(job.metadata);
  return owner?.kind === 'CronJob' ? owner : undefined;
}

/** The workload that a pod belongs to. For a Deployment, that is the ReplicaSet's name without its hash. */
function topOwnerOf(pod: Pod, objects: ClusterObjects): Owner {
  const owner = ownerIn(pod.metadata) ?? { kind: 'Pod', name: pod.metadata.name };
  const suffix = `-${pod.metadata.labels['pod-template-hash']}`;
  if (owner.kind === 'ReplicaSet' && owner.name.endsWith(suffix))
    return { kind: 'Deployment', name: owner.name.slice(0, -suffix.length) };
  return cronJobOf(jobOf(pod, objects)) ?? owner;
}

function groupsIn(objects: ClusterObjects): Group[] {
  const groups = new Map<string, Group>();
  const add = (kind: ControllerKind, controller: Controller): void => {
    const { namespace, name } = controller.metadata;
    groups.set(`${namespace}/${kind}/${name}`, { kind, namespace, name, controller, pods: [] });
  };
  for (const kind of CONTROLLER_KINDS)
    for (const controller of objects[kind].values())
      if (!controller.metadata.deletionTimestamp && !(kind === 'Job' && cronJobOf(controller)))
        add(kind, controller);
  for (const pod of objects.Pod.values()) {
    const [{ namespace }, { kind, name }] = [pod.metadata, topOwnerOf(pod, objects)];
    const key = `${namespace}/${kind}/${name}`;
    if (!groups.has(key)) groups.set(key, { kind, namespace, name, pods: [] });
    groups.get(key)!.pods.push(pod);
  }
  return [...groups.values()];
}

/** An opt-out on the workload, its template or a pod wins. Otherwise the workload's value beats its namespace's. */
function choiceOf({ namespace, controller, pods }: Group, objects: ClusterObjects): boolean | undefined {
  const { template, jobTemplate } = controller?.spec ?? {};
  const below = [
    (template ?? jobTemplate?.spec.template)?.metadata,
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
  return groupsIn(objects).flatMap((group) => {
    const { kind, namespace, name, controller } = group;
    const template = controller?.spec.template ?? controller?.spec.jobTemplate?.spec.template;
    const unfinished = group.pods.filter((pod) => !isFinished(pod));
    const pods = unfinished.filter(({ metadata }) => !metadata.deletionTimestamp);
    const newest = newestOf(group.pods.filter(({ metadata }) => !metadata.deletionTimestamp));
    const failed = imagesOf(pods.length === 0 && newest?.status.phase === 'Failed' ? [newest] : []);
    // A Job or a pod that has run to its end will not start again.
    if ((!template || kind === 'Job') && pods.length === 0 && failed.length === 0) return [];
    const live = imagesOf(pods);
    return {
      kind,
      namespace,
      name,
      controller,
      template,
      references: template ? referencesIn(template.spec) : [...live, ...failed],
      pods,
      podImages: live,
      terminating: imagesOf(unfinished.filter(({ metadata }) => metadata.deletionTimestamp)),
      failed,
      annotated: choiceOf(group, objects),
    };
  });
}
