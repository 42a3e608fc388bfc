// Rollouts work as a Kubernetes controller does. `observe/` keeps a snapshot of the daemon's tags, the nodes' images
// and the workloads. `plan/` turns a snapshot into states and actions, with no I/O. `apply/` carries those out.
// An event only makes `reconciler.ts` look again. This file is what the plan gets to see.
import type { NodeListing } from '../cluster/node-images.js';
import type { ContainerStatus, Controller, Pod, PodTemplate } from '../kubernetes/objects.js';
import type { Digest } from '../oci/digest.js';

export const ROLLOUT_ANNOTATION = 'autoregistry/rollout';

/** Puts observations in order: a later one has a higher number. */
export type Tick = number;

/** Why a tag has the image that it has. `user` is a build, `docker tag` or `docker load`. */
export type Cause = 'user' | 'pull' | 'unknown' | 'removal';

/** The image that a pull of a tag gets now. */
export interface Build {
  id: Digest;
  /** Every digest that stands for it. */
  digests: Digest[];
  /** The same for builds that differ only in attestations. */
  fingerprint: string;
  cause: Cause;
  /** After `docker rmi`: the digests of the removed build. Only those are outdated. */
  removed?: Digest[];
  /** When the tag came to it, by the daemon's clock, which is also the nodes'. */
  since: number;
  /** When we saw the tag come to it, in seconds; 0 if it was there already. Tells a return to an earlier image. */
  movedAt: number;
  /** A pull would not have to wait for the daemon. */
  delivered: boolean;
  /** `pushTo: upstream`: a pull of it publishes it. */
  publishes: boolean;
}

export interface DaemonTag {
  id: Digest;
  seenAt: Tick;
  /** Tags are inspected only once a cluster turns out to use them. */
  inspected: boolean;
  /** Absent where a pull would not get the daemon's image. */
  build?: Build;
}

export interface NodeSnapshot {
  name: string;
  /** Whether it pulls a registry's images through this proxy. */
  routes: (registry: string) => boolean;
  canDrop: boolean;
  listing?: NodeListing;
  /** When the listing began. */
  readAt: Tick;
  /** Its runtime fails, or is slow to answer. */
  unresponsive: boolean;
}

/** A tag, as a container or an image volume names it. */
export interface ImageReference {
  /** In full. */
  name: string;
  registry: string;
  /** As the pod spells it. */
  text: string;
  pullPolicy: string;
  /** The list in the pod's spec that has it, and its name there. */
  list: 'containers' | 'initContainers' | 'volumes';
  item: string;
}

/** One use of a tag by one pod. */
export interface PodImage extends ImageReference {
  pod: Pod;
  status?: ContainerStatus;
  /** What the container runs or ran. Absent until it has started, and always for a volume. */
  digest?: Digest;
  /** Why the kubelet can't get the image. */
  pullError?: string;
  /** When the pod last started another image, or began to wait for one. */
  seenAt: Tick;
}

/** A controller with its pods, or a pod that has none. */
export interface Workload {
  kind: string;
  namespace: string;
  name: string;
  /** Absent for a bare pod, and for kinds that are not watched. */
  controller?: Controller;
  template?: PodTemplate;
  /** The tags of its template; or, where it has none, of its pods. */
  references: ImageReference[];
  /** Those that are neither finished nor being deleted, and the tags that they use. */
  pods: Pod[];
  podImages: PodImage[];
  /** The uses of pods that are being deleted. */
  terminating: PodImage[];
  /** The uses of its newest pod, if that has failed for good. */
  failed: PodImage[];
  /** What `autoregistry/rollout` says, on it, its pods or its namespace. */
  annotated?: boolean;
}

export type RolloutPolicy = 'annotated' | 'all' | 'off';

export interface Policy {
  rollout: RolloutPolicy;
  refreshNodes: boolean;
  prewarm: boolean;
}

/** An `autoregistry rollout` that is waiting for its answer. */
export interface RolloutRequest {
  image?: string;
  seenAt: Tick;
}

/** A restart that this process has sent. It counts even if the cluster has since lost our label. */
export interface SentRestart {
  /** By tag, as in the label. */
  marks: Record<string, string>;
  /** The controller's generation before it. */
  generation: number;
  sentAt: Tick;
}

export interface Snapshot {
  /** For the kubectl commands that are suggested to the user. */
  kubectlContext: string;
  policy: Policy;
  tags: ReadonlyMap<string, DaemonTag>;
  nodes: NodeSnapshot[];
  /** With `lost`, the workloads are the last that were known. */
  api: 'connecting' | 'watched' | 'lost';
  workloads: Workload[];
  /** The manifests and configs that a digest leads to, once that has been looked up. */
  partsOf(digest: Digest): Digest[] | undefined;
  /** By the controller's uid. */
  sentRestart(uid: string): SentRestart | undefined;
  /** By a step's key, why its last attempt failed. */
  failureOf(key: string): string | undefined;
  requests: RolloutRequest[];
  now: number;
}
