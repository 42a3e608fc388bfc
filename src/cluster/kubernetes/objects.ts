// The parts of Kubernetes' objects that rollouts read. Parsing drops the rest, so thousands fit in memory.
import * as z from 'zod';
import { type Digest, isDigest } from '../../base/oci/digest.js';
import { type PullPolicyOwners, pullPolicyOwners } from './field-owners.js';

const text = z.string().optional();
const count = z.number().optional();
/** All empty lists are this one, since each object has several. */
const NONE = Object.freeze([]) as never[];
/** Go writes an empty list or an unset time as null. */
const list = <Item extends z.ZodType>(item: Item): z.ZodType<z.output<Item>[], unknown> =>
  z
    .array(item)
    .nullish()
    .transform((items) => (items?.length ? items : NONE));
const time = z
  .string()
  .nullish()
  .transform((value) => value ?? undefined);
/** A field of which we only need to know whether it is set. */
const present = z.object({}).optional();

const READ_KEYS = /^(autoregistry\/|kubectl\.kubernetes\.io\/restartedAt$|(rollouts-)?pod-template-hash$)/;
const keysThatAreRead = z
  .record(z.string(), z.string())
  .nullish()
  .transform((all) => Object.fromEntries(Object.entries(all ?? {}).filter(([key]) => READ_KEYS.test(key))));

const metadata = z.object({
  name: z.string(),
  namespace: z.string().default(''),
  uid: z.string(),
  resourceVersion: text,
  generation: z.number().default(0),
  creationTimestamp: time,
  deletionTimestamp: time,
  labels: keysThatAreRead,
  annotations: keysThatAreRead,
  ownerReferences: list(z.object({ kind: z.string(), name: z.string(), controller: z.boolean().optional() })),
});

const securityContext = z.object({ runAsUser: count }).optional();
const conditions = list(z.object({ type: z.string(), status: z.string(), reason: text, message: text }));

const container = z.object({
  name: z.string(),
  image: z.string().default(''),
  imagePullPolicy: text,
  /** It beats the pod's. `Always` makes an init container a sidecar. */
  restartPolicy: text,
  securityContext,
  resources: z.object({ requests: z.unknown().optional(), limits: z.unknown().optional() }).optional(),
  readinessProbe: present,
  startupProbe: present,
});

const podSpec = z.object({
  nodeName: text,
  serviceAccountName: text,
  imagePullSecrets: list(z.object({ name: text })),
  securityContext,
  restartPolicy: text,
  containers: list(container),
  initContainers: list(container),
  volumes: list(
    z.object({ name: z.string(), image: z.object({ reference: text, pullPolicy: text }).optional() }),
  ),
});

const containerState = z
  .object({
    running: z.object({ startedAt: time }).optional(),
    waiting: z.object({ reason: text, message: text }).optional(),
    terminated: z
      .object({
        exitCode: z.number(),
        reason: text,
        message: text,
        startedAt: time,
        finishedAt: time,
      })
      .optional(),
  })
  .default({});

const containerStatus = z.object({
  name: z.string(),
  imageID: text,
  containerID: text,
  restartCount: z.number().default(0),
  state: containerState,
  lastState: containerState,
});

export const podSchema = z.object({
  metadata,
  spec: podSpec,
  status: z.object({
    phase: z.string().default('Pending'),
    /** Why the kubelet has turned the pod away. */
    message: text,
    hostIP: text,
    conditions,
    containerStatuses: list(containerStatus),
    initContainerStatuses: list(containerStatus),
    ephemeralContainerStatuses: list(containerStatus),
  }),
});

const template = z.object({
  metadata: z.object({ annotations: keysThatAreRead }).prefault({}),
  spec: podSpec.prefault({ containers: [], initContainers: [], volumes: [], imagePullSecrets: [] }),
});

const READ_CONDITIONS = ['ReplicaFailure', 'Complete', 'Failed'];

/** Any of the kinds that make pods. */
export const controllerSchema = z.object({
  metadata,
  spec: z
    .object({
      paused: z.boolean().optional(),
      replicas: count,
      template: template.optional(),
      jobTemplate: z
        .object({
          metadata: z.object({ annotations: keysThatAreRead }).prefault({}),
          spec: z.object({ template, backoffLimit: count }),
        })
        .optional(),
      suspend: z.boolean().optional(),
      backoffLimit: count,
      /** An Argo Rollout replaces its pods that are older than this. */
      restartAt: time,
      ordinals: z.object({ start: count }).optional(),
      updateStrategy: z
        .object({ type: text, rollingUpdate: z.object({ partition: count }).optional() })
        .optional(),
    })
    .prefault({}),
  status: z
    .object({
      /** Argo Rollouts writes it as text. */
      observedGeneration: z.coerce.number().optional().catch(undefined),
      replicas: count,
      updatedReplicas: count,
      desiredNumberScheduled: count,
      currentNumberScheduled: count,
      updatedNumberScheduled: count,
      succeeded: count,
      failed: count,
      conditions: conditions.transform((all) =>
        all.filter(({ type, status }) => status === 'True' && READ_CONDITIONS.includes(type)),
      ),
    })
    .prefault({ conditions: [] }),
});

export const namespaceSchema = z.object({ metadata });

export type Metadata = z.output<typeof metadata>;
export type ContainerStatus = z.output<typeof containerStatus>;
export type PodSpec = z.output<typeof podSpec>;
export type PodTemplate = z.output<typeof template>;
export type Pod = z.output<typeof podSchema>;
export type Controller = z.output<typeof controllerSchema> & { pullPolicies?: PullPolicyOwners };
export type Namespace = z.output<typeof namespaceSchema>;

export const CONTROLLER_KINDS = [
  'Deployment',
  'StatefulSet',
  'DaemonSet',
  'ReplicaSet',
  'ReplicationController',
  'Job',
  'CronJob',
  'Rollout',
] as const;
export type ControllerKind = (typeof CONTROLLER_KINDS)[number];
export type Kind = ControllerKind | 'Pod' | 'Namespace';

/** By kind, and then by `NAMESPACE/NAME`. */
export type ClusterObjects = Record<ControllerKind, Map<string, Controller>> & {
  Pod: Map<string, Pod>;
  Namespace: Map<string, Namespace>;
};

export const KINDS: Kind[] = ['Pod', 'Namespace', ...CONTROLLER_KINDS];

export const noObjects = (): ClusterObjects =>
  Object.fromEntries(KINDS.map((kind) => [kind, new Map()])) as ClusterObjects;

export const templateOf = (controller?: Controller): PodTemplate | undefined =>
  controller?.spec.template ?? controller?.spec.jobTemplate?.spec.template;

export const statusesOf = ({ status }: Pod): ContainerStatus[] => [
  ...status.initContainerStatuses,
  ...status.containerStatuses,
];

/** The image that a container runs or ran. Each runtime puts something else before the digest. */
export function digestIn(status?: ContainerStatus): Digest | undefined {
  const digest = /sha\d+:[0-9a-f]+$/.exec(status?.imageID ?? '')?.[0];
  return isDigest(digest) ? digest : undefined;
}

/** The owner that manages an object, as a Deployment does its ReplicaSets. */
export const ownerIn = ({ ownerReferences }: Metadata): { kind: string; name: string } | undefined =>
  ownerReferences.find(({ controller }) => controller);

/** Only on a shared cluster does it matter who owns a pull policy. */
export function parseObject(kind: Kind, value: unknown, isShared = false): { metadata: Metadata } {
  const schema = kind === 'Pod' ? podSchema : kind === 'Namespace' ? namespaceSchema : controllerSchema;
  const { data, error } = schema.safeParse(value);
  if (data && isShared && schema === controllerSchema)
    return { ...data, pullPolicies: pullPolicyOwners(value) } as Controller;
  if (data) return data;
  const [{ path = [], message = '' } = {}] = error.issues;
  throw new Error(`cannot read a ${kind} from Kubernetes: ${path.join('.')}: ${message}`);
}
