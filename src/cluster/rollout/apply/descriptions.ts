import { shorten } from '../../../base/oci/reference.js';
import { workloadName } from '../../../base/status/workloads.js';
import { kubectl } from '../../kubernetes/kubectl-command.js';
import type { Pod } from '../../kubernetes/objects.js';
import { hasOperator, nameForKubectl } from '../plan/advice.js';
import type { Action, Step } from '../plan/steps.js';
import { ROLLOUT_ANNOTATION, type Snapshot } from '../snapshot.js';

/** An action that was carried out, for the log and the page. */
export interface Act {
  text: string;
  undo: string;
  /** For the JSON log. */
  fields: { event: 'refresh' | 'rollout' | 'release' | 'unstick' } & Record<string, unknown>;
}

const podName = ({ metadata }: Pod): string => `pod ${metadata.namespace}/${metadata.name}`;
const OPT_OUT = `to prevent it, annotate its workload with ${ROLLOUT_ANNOTATION}=false`;
const goBack = (image: string): string =>
  `to go back, give the daemon the image that you want: docker tag IMAGE ${shorten(image)}`;

/** What a step is about, for a message on its failure. */
export function subjectOf(step: Step): string {
  if ('workload' in step) return workloadName(step.workload);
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
    case 'release':
      return `release the pull policy of ${subjectOf(action)}`;
    case 'restart':
    case 'wake':
    case 'delete':
      return `${action.do} ${subjectOf(action)}`;
  }
}

export function describeDone(
  action: Exclude<Action, { do: 'deliver' }>,
  cluster: Pick<Snapshot, 'kubectlContext' | 'isShared'>,
): Act {
  const { reason } = action;
  const onNode = (text: string, image: string, node: string): Act => ({
    text: `${text}: ${reason}`,
    undo: goBack(image),
    fields: { event: 'refresh', action: action.do, image, node },
  });
  switch (action.do) {
    case 'drop':
      return onNode(`dropped ${action.image} from ${action.node}`, action.image, action.node);
    case 'pull':
      return onNode(
        `pulled ${action.image} on ${action.node}${cluster.isShared ? ', with a short-lived pod' : ''}`,
        action.image,
        action.node,
      );
    case 'restore':
      return {
        ...onNode(`put the earlier ${action.image} back on ${action.node}`, action.image, action.node),
        undo: 'it is dropped again once that pod has started',
      };
    case 'restart': {
      const { workload, images } = action;
      return {
        text: `restarted ${workloadName(workload)}${action.pullAlways.length > 0 ? ' with imagePullPolicy: Always' : ''} for ${reason}`,
        undo:
          workload.kind === 'Rollout' || hasOperator(workload)
            ? goBack(images[0]!)
            : `to undo: ${kubectl(cluster, workload, 'rollout', 'undo', nameForKubectl(workload))}`,
        fields: { event: 'rollout', workload: workloadName(workload), images: images.map(shorten) },
      };
    }
    case 'release':
      return {
        text: `released the pull policy of ${subjectOf(action)}: ${reason}`,
        undo: 'it stays Always until you deploy a manifest that says otherwise',
        fields: { event: 'release', workload: subjectOf(action) },
      };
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
