import { messageOf } from '../async/failure.js';
import { hostnameOf } from '../oci/reference.js';
import type { Log } from '../status/log.js';
import { findProxy } from './address.js';
import { attach, type Attachment, type WiringTarget } from './attach.js';
import { urlsIn } from './hosts-files.js';
import type { ClusterNode } from './node.js';
import { hasStarted, type HostFolder, isOurs, parseSurvey, surveyNode } from './survey.js';
import { isLostAlias, probeSuspects, type WiredNode } from './wiring.js';

export interface NodeState extends WiredNode {
  /** Why it is not wired as it should be. */
  problem?: string;
  attachment?: Attachment;
}

export interface WiredCluster {
  nodes: NodeState[];
  /** It was created or attached with `--rollout`. */
  rollsOutAll: boolean;
}

/** Finds which of a node's settings lead to this proxy, and mends a name for the host that has stopped doing so. */
async function recognise(
  node: ClusterNode,
  target: WiringTarget,
): Promise<NodeState & { isAttached: boolean; mended: string[] }> {
  const survey = await surveyNode(node);
  const probes = await probeSuspects(node, survey, target);
  const origins = probes.filter(({ answer }) => answer === 'ours').map(({ url }) => url.origin);
  const mended: string[] = [];
  let problem = hasStarted(survey) ? undefined : `its ${survey.runtime} does not answer`;
  for (const { url } of probes.filter((tried) => isLostAlias(tried, target))) {
    try {
      const { address, url: found } = await findProxy(node, target);
      await node.script('files', 'name', url.hostname, address ?? hostnameOf(found.host));
      origins.push(url.origin);
      mended.push(url.hostname);
    } catch (error) {
      problem = messageOf(error);
    }
  }
  const leadsHere = ({ current }: HostFolder): boolean =>
    isOurs(current) && urlsIn(current).some(({ origin }) => origins.includes(origin));
  const isAttached =
    survey.marker?.owner === target.owner ||
    survey.folders.some(leadsHere) ||
    origins.includes(survey.marker?.server ?? '');
  return { node, survey, origins, problem, isAttached, mended };
}

/**
 * Brings every node of a cluster to the wiring that its control plane has, or with `order` attaches it.
 * Gives nothing for a cluster that is not this proxy's.
 */
export async function keepWired(
  nodes: ClusterNode[],
  target: WiringTarget,
  log: Log,
  order?: { rollout?: boolean },
): Promise<WiredCluster | undefined> {
  const found = await Promise.all(
    nodes.map((node) =>
      recognise(node, target).catch((error: unknown) => ({
        node,
        survey: parseSurvey(''),
        origins: [],
        problem: messageOf(error),
        isAttached: false,
        mended: [],
      })),
    ),
  );
  // A worker that was stopped during `detach` must not wire the others again.
  const leader = found.find(({ node, isAttached }) => node.isControlPlane && isAttached);
  const controlPlane = found.find(({ node, survey }) => node.isControlPlane && survey.version);
  const rollout = order?.rollout ?? leader?.survey.marker?.rollout;
  const states = await Promise.all(
    found.map(async ({ isAttached, mended, ...state }): Promise<NodeState> => {
      const { node, survey } = state;
      for (const name of mended) log.info(`pointed ${name} on ${node.name} at this proxy again`);
      if (!order && !leader && !isAttached) return state;
      // minikube starts a new node with containerd, and sets the cluster's runtime on it some seconds later.
      const runtime = node.flavour === 'minikube' ? controlPlane?.survey.runtime : undefined;
      if (runtime && runtime !== 'containerd' && survey.runtime === 'containerd')
        return { ...state, problem: `${node.name}: minikube has not set up its ${runtime} yet` };
      try {
        const attachment = await attach(node, survey, target, rollout);
        const now = await surveyNode(node);
        if (JSON.stringify(now) !== JSON.stringify(survey))
          log.info(`wired ${node.name} to ${attachment.server}`);
        return { node, survey: now, attachment, origins: [...state.origins, attachment.server] };
      } catch (error) {
        return { ...state, problem: messageOf(error) };
      }
    }),
  );
  const isWired =
    order ?? (found.some(({ isAttached }) => isAttached) || states.some(({ origins }) => origins.length > 0));
  // A node that is still starting can't tell yet.
  if (!isWired && states.some(({ problem }) => problem))
    throw new Error(states.find(({ problem }) => problem)?.problem);
  return isWired ? { nodes: states, rollsOutAll: rollout ?? false } : undefined;
}
