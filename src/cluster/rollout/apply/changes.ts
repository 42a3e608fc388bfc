// Every change names the version of the object that the plan saw. If anything has happened to it since, such as
// an opt-out, an undo or a container's start, Kubernetes refuses the change, and the next plan decides anew.
import { getJson, hasStatus, type KubernetesApi, objectPath } from '../../kubernetes/api.js';
import { releasePatch } from '../../kubernetes/field-owners.js';
import { type ControllerKind, type Metadata, statusesOf } from '../../kubernetes/objects.js';
import { marksIn, restartPatch } from '../plan/restart-marks.js';
import type { Action } from '../plan/steps.js';
import { WOKEN_ANNOTATION } from '../plan/waiting-pods.js';

type Change = Extract<Action, { do: 'restart' | 'release' | 'wake' | 'delete' }>;

/** @guard a change names what it saw */
const asSeen = ({ uid, resourceVersion }: Metadata): object => ({ uid, resourceVersion });

async function send(api: KubernetesApi, action: Change, restartTime: string): Promise<void> {
  switch (action.do) {
    case 'restart': {
      const [{ kind }, { metadata }] = [action.workload, action.workload.controller!];
      const patch = restartPatch(kind, metadata, action.marks, restartTime, action.pullAlways);
      return api.patch(kind as ControllerKind, metadata, {
        ...patch,
        metadata: { ...patch.metadata, ...asSeen(metadata) },
      });
    }
    case 'release': {
      // The watch keeps no record of fields' owners, which is larger than the object itself.
      const [kind, { workload }] = [action.workload.kind as ControllerKind, action];
      return api.patch(kind, workload, releasePatch(await getJson(api, objectPath(kind, workload))));
    }
    case 'wake': {
      // Any change to a pod makes the kubelet look at it at once, and so try the image again.
      const { pod, list, item } = action.use;
      const marks = { ...marksIn(pod.metadata, WOKEN_ANNOTATION), [item]: action.mark };
      return api.patch('Pod', pod.metadata, {
        metadata: { ...asSeen(pod.metadata), annotations: { [WOKEN_ANNOTATION]: JSON.stringify(marks) } },
        ...(action.spelling && { spec: { [list]: [{ name: item, image: action.spelling }] } }),
      });
    }
    case 'delete': {
      const { pod } = action;
      // A pod with no running container is deleted without a grace period. The kubelet can take a minute to confirm
      // an ordinary deletion.
      const isIdle = !statusesOf(pod).some(({ state }) => state.running);
      const options = { kind: 'DeleteOptions', apiVersion: 'v1', preconditions: asSeen(pod.metadata) };
      return api.delete('Pod', pod.metadata, { ...options, ...(isIdle && { gracePeriodSeconds: 0 }) });
    }
  }
}

/** Sends an action to Kubernetes. Gives false if the object has changed or gone since the plan was made. */
export function change(api: KubernetesApi, action: Change, restartTime = ''): Promise<boolean> {
  return send(api, action, restartTime).then(
    () => true,
    (error: unknown) => {
      if (hasStatus(error, 404, 409)) return false;
      throw error;
    },
  );
}
