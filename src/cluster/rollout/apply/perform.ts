import type { ClusterObserver } from '../observe/cluster-observer.js';
import { nextTick } from '../observe/tick.js';
import type { Action } from '../plan/steps.js';
import { change } from './changes.js';

/** Carries an action out. Says whether it changed anything. */
export async function perform(action: Action, cluster: ClusterObserver): Promise<boolean> {
  if (action.do === 'deliver') await cluster.daemon.deliver(action.image);
  else if (action.do === 'drop') await cluster.node(action.node).drop(action.image);
  else if (action.do === 'pull') await cluster.node(action.node).pull(action.image);
  else if (action.do === 'restore') await cluster.node(action.node).tag(action.source, action.image);
  else {
    const isMade = await change(cluster.watch.api!, action);
    if (isMade && action.do === 'restart') {
      const { uid, generation } = action.workload.controller!.metadata;
      cluster.sentRestarts.set(uid, { marks: action.marks, generation, sentAt: nextTick() });
    }
    return isMade;
  }
  return true;
}
