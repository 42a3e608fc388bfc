import { inTime } from '../../base/async/deadline.js';
import { messageOf } from '../../base/errors.js';
import type { Digest } from '../../base/oci/digest.js';
import { planRemovals } from './plan/old-builds.js';
import type { Reconciler } from './reconciler.js';

export interface PrunedNode {
  node: string;
  builds: { image: string; digest: Digest }[];
  problem?: string;
}

/** For `autoregistry prune`. It removes what the loop would, also where the settings have turned that off. */
export function pruneNodes(reconciler: Reconciler, dryRun: boolean, patience: number): Promise<PrunedNode[]> {
  const prune = async (node: string): Promise<PrunedNode> => {
    const builds: PrunedNode['builds'] = [];
    try {
      await inTime(patience, reconciler.cluster.node(node).read());
      if (reconciler.observe().api !== 'watched')
        throw new Error('Kubernetes does not answer, so it is not known what its pods use');
      const planned = (): ReturnType<typeof planRemovals> =>
        planRemovals(reconciler.observe()).filter((removal) => removal.node === node);
      for (const removal of planned()) {
        // Many removals take a while, and a pod may have come for one of the builds meanwhile.
        const isDone =
          dryRun || (planned().some(({ key }) => key === removal.key) && (await reconciler.apply(removal)));
        if (isDone) builds.push({ image: removal.image, digest: removal.digest });
      }
      return { node, builds };
    } catch (error) {
      return { node, builds, problem: messageOf(error) };
    }
  };
  return Promise.all(reconciler.observe().nodes.map(({ name }) => prune(name)));
}
