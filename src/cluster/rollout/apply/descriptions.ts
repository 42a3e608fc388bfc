import { shorten } from '../../../base/oci/reference.js';
import { workloadName } from '../../../base/status/workloads.js';
import type { Pod } from '../../kubernetes/objects.js';
import { kubectl, resourceOf } from '../plan/kubectl-commands.js';
import type { Action, Step } from '../plan/steps.js';
import { ROLLOUT_ANNOTATION } from '../snapshot.js';

/** An action that was carried out, for the log and the page. */
export interface Act {
  text: string;
  undo: string;
  /** For the JSON log. */
  fields: { event: 'refresh' | 'rollout' | 'unstick' } & Record<string, unknown>;
}

const podName = ({ metadata }: Pod): string => `pod ${metadata.namespace}/${metadata.name}`;
const OPT_OUT = `to prevent it, annotate its workload with ${ROLLOUT_ANNOTATION}=false`;

/** What a step is about, for a message on its failure. */
export function subjectOf(step: Step): string {
  if (step.do === 'restart') return workloadName(step.workload);
  if (step.do === 'wake' || step.do === 'delete')
    return podName(step.do === 'wake' ? step.use.pod : step.pod);
  return 'image' in step ? step.image : `node ${step.node}`;
}

/** For `rollout --dry-run`. */
export function describePlanned(action: Action): string {
  switch (action.do) {
    case 'deliver':
      return `deliver ${shorten(action.image)}`;
    case 'drop':
      return `drop ${shorten(action.image)} from ${action.node}`;
    case 'pull':
      return `pull ${shorten(action.image)} on ${action.node}`;
    case 'restore':
      return `put the earlier ${shorten(action.image)} back on ${action.node}`;
    case 'restart':
    case 'wake':
    case 'delete':
      return `${action.do} ${subjectOf(action)}`;
  }
}

export function describeDone(action: Exclude<Action, { do: 'deliver' }>, kubectlContext: string): Act {
  const { reason } = action;
  const onNode = (text: string, image: string, node: string): Act => ({
    text: `${text}: ${reason}`,
    undo: `to go back, give the daemon the image that you want: docker tag IMAGE ${shorten(image)}`,
    fields: { event: 'refresh', action: action.do, image, node },
  });
  switch (action.do) {
    case 'drop':
      return onNode(`dropped ${action.image} from ${action.node}`, action.image, action.node);
    case 'pull':
      return onNode(`pulled ${action.image} on ${action.node}`, action.image, action.node);
    case 'restore':
      return {
        ...onNode(`put the earlier ${action.image} back on ${action.node}`, action.image, action.node),
        undo: 'it is dropped again once that pod has started',
      };
    case 'restart': {
      const { workload, images } = action;
      return {
        text: `restarted ${workloadName(workload)}${action.pullAlways?.length ? ' with imagePullPolicy: Always' : ''} for ${reason}`,
        undo: `to undo: ${kubectl({ kubectlContext }, workload, 'rollout', 'undo', resourceOf(workload))}`,
        fields: { event: 'rollout', workload: workloadName(workload), images: images.map(shorten) },
      };
    }
    case 'wake': {
      const { pod } = action.use;
      const how = action.spelling ? ` by writing its image as ${action.spelling}` : '';
      const fields = { event: 'unstick', action: action.do, pod: pod.metadata.name } as const;
      return { text: `woke ${podName(pod)}${how}: ${reason}`, undo: OPT_OUT, fields };
    }
    case 'delete': {
      const fields = { event: 'unstick', action: action.do, pod: action.pod.metadata.name } as const;
      return {
        text: `deleted ${podName(action.pod)}, which its controller replaces: ${reason}`,
        undo: OPT_OUT,
        fields,
      };
    }
  }
}
