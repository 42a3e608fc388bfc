// A shared cluster's nodes can't be reached, but a pod can make one pull. With `imagePullPolicy: Always`, that moves the
// node's tag to the build. Its command does not exist, so nothing of the image runs.
import { randomBytes } from 'node:crypto';
import * as z from 'zod';
import type { Digest } from '../../../../base/oci/digest.js';
import { digestIn, type Pod, type PodSpec } from '../../../kubernetes/objects.js';

/** Its value says which proxy made the pod. */
export const PULL_LABEL = 'autoregistry/pull';
const NOBODY = 65534;
const SMALL = { requests: { cpu: '1m', memory: '8Mi' }, limits: { cpu: '250m', memory: '32Mi' } };

/** What a pull pod takes from a pod of the user's, so that it may pull, and the cluster's policies let it in. */
export const modelSchema = z.object({
  serviceAccountName: z.string().optional(),
  imagePullSecrets: z.array(z.object({ name: z.string().optional() })).optional(),
  runAsUser: z.number().optional(),
  resources: z.unknown().optional(),
});
export type PodModel = z.infer<typeof modelSchema>;

export function modelOf(spec: PodSpec, item?: string): PodModel {
  const container =
    [...spec.containers, ...spec.initContainers].find(({ name }) => name === item) ?? spec.containers[0];
  return {
    serviceAccountName: spec.serviceAccountName,
    imagePullSecrets: spec.imagePullSecrets,
    runAsUser: container?.securityContext?.runAsUser ?? spec.securityContext?.runAsUser,
    resources: container?.resources,
  };
}

export const isPullPod = ({ metadata }: Pod): boolean => PULL_LABEL in metadata.labels;

export interface PullOrder {
  image: string;
  /** Without it, the scheduler chooses. */
  node?: string;
  model: PodModel;
}

/**
 * The pods to try, until one is admitted. Each meets the "restricted" level. The first asks for next to nothing, and the
 * others for what a limit range or a policy has allowed the user's pod.
 */
export function pullPods(
  { image, node, model }: PullOrder,
  owner: string,
  seconds: number,
): { name: string; pods: object[] } {
  const name = `autoregistry-pull-${randomBytes(5).toString('hex')}`;
  const pod = (resources: unknown, serviceAccountName?: string): object => ({
    apiVersion: 'v1',
    kind: 'Pod',
    metadata: {
      name,
      labels: { [PULL_LABEL]: owner, 'sidecar.istio.io/inject': 'false' },
      annotations: { 'linkerd.io/inject': 'disabled' },
    },
    spec: {
      nodeName: node,
      restartPolicy: 'Never',
      activeDeadlineSeconds: seconds,
      terminationGracePeriodSeconds: 0,
      tolerations: node && [{ operator: 'Exists', effect: 'NoExecute' }],
      serviceAccountName,
      automountServiceAccountToken: false,
      enableServiceLinks: false,
      imagePullSecrets: model.imagePullSecrets,
      securityContext: {
        runAsNonRoot: true,
        runAsUser: model.runAsUser || NOBODY,
        seccompProfile: { type: 'RuntimeDefault' },
      },
      containers: [
        {
          name: 'pull',
          image,
          imagePullPolicy: 'Always',
          command: [`/${name}`],
          resources,
          securityContext: {
            allowPrivilegeEscalation: false,
            readOnlyRootFilesystem: true,
            capabilities: { drop: ['ALL'] },
          },
        },
      ],
    },
  });
  // The user's service account may be gone, as that of a Helm hook is.
  const { resources, serviceAccountName } = model;
  return { name, pods: [pod(SMALL, serviceAccountName), pod(resources, serviceAccountName), pod(SMALL)] };
}

export type PullOutcome =
  /** `digest` is unknown if no container could be made of the image. `at` is by the cluster's clock. */
  { is: 'pulled'; digest?: Digest; at: number } | { is: 'failed' | 'refused'; cause: string };

/** Undefined while it is still under way. */
export function outcomeOf({ metadata, status }: Pod): PullOutcome | undefined {
  const container = status.containerStatuses.find(({ name }) => name === 'pull');
  const [state, digest] = [container?.state, digestIn(container)];
  const { reason = '', message = reason } = state?.waiting ?? {};
  if (digest || /^(Create|Run)Container/.test(reason)) {
    const times = [state?.terminated?.finishedAt, metadata.creationTimestamp].map(
      (time) => Date.parse(time ?? '') || 0,
    );
    return { is: 'pulled', digest, at: Math.max(...times) };
  }
  if (/Image|Registry/.test(reason)) return { is: 'failed', cause: message };
  return status.phase === 'Failed'
    ? { is: 'refused', cause: status.message ?? 'the node turned it away' }
    : undefined;
}
