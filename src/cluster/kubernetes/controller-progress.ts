// How far a controller has got, from its status.
import type { Controller } from './objects.js';

/** The kinds that replace their pods when their template changes. */
export const ROLLING_KINDS = ['Deployment', 'StatefulSet', 'DaemonSet', 'Rollout'];
/** The kinds that replace a deleted pod at once. A Job is not among them, since it counts that as a failure. */
export const REPLACING_KINDS = [...ROLLING_KINDS, 'ReplicaSet', 'ReplicationController'];

export const wantedPods = (kind: string, { spec, status }: Controller): number =>
  spec.replicas ?? status.desiredNumberScheduled ?? (kind === 'Rollout' ? 1 : 0);

/** Whether the controller has yet to see its latest spec. Older releases of Argo Rollouts don't say. */
export const isBehind = (kind: string, { metadata, status }: Controller): boolean =>
  (status.observedGeneration ?? (kind === 'Rollout' ? Infinity : 0)) < metadata.generation;

/** How many of its pods were made from an earlier template. While it is behind, that may be all. */
export function podsOfOldTemplates(kind: string, controller: Controller | undefined): number {
  if (!controller || !ROLLING_KINDS.includes(kind)) return 0;
  if (isBehind(kind, controller)) return Infinity;
  const { replicas, updatedReplicas, currentNumberScheduled, updatedNumberScheduled } = controller.status;
  return Math.max(
    0,
    (replicas ?? currentNumberScheduled ?? 0) - (updatedReplicas ?? updatedNumberScheduled ?? 0),
  );
}

export const isUnstartedJob = ({ spec, status }: Controller): boolean =>
  !spec.suspend && !status.succeeded && !status.failed && status.conditions.length === 0;

/** Why its last pod was refused. Only Deployments and ReplicaSets say so here, and the others in an event. */
export const creationFailure = ({ status }: Controller): string | undefined =>
  status.conditions.find(({ type }) => type === 'ReplicaFailure')?.message;
