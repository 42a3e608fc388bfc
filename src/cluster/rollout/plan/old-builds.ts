// kind and minikube never collect images, and k3s does once the disk is nearly full. That disk is the developer's.
import type { Digest } from '../../../base/oci/digest.js';
import { parseImageName } from '../../../base/oci/reference.js';
import { type ReplacedBuild, withoutLocalhost } from '../../../content/store/history/build-history.js';
import type { NodeSnapshot, Snapshot } from '../snapshot.js';
import { type Action, keys } from './steps.js';

export type Removal = Extract<Action, { do: 'remove' }>;

const repositoryOf = (name: string): string | undefined =>
  parseImageName(withoutLocalhost(name))?.repository.name;

function isNeeded({ names, digests }: ReplacedBuild, node: NodeSnapshot, snapshot: Snapshot): boolean {
  const has = (others: (Digest | undefined)[]): boolean =>
    others.some((other) => other && digests.includes(other));
  const volumes = (): (Digest | undefined)[] =>
    snapshot.workloads.flatMap(({ podImages }) =>
      podImages.flatMap((use) => (use.list === 'volumes' ? use.digest : [])),
    );
  /** @guard an image in use stays */
  const isUsed = digests.some((digest) => snapshot.isInUse(digest)) || has(volumes());
  const isTagged = [...(node.listing?.tags.values() ?? [])].some((tag) => has(tag.digests));
  // The history may not have heard yet that a tag has this build again.
  return isUsed || isTagged || has(names.map((name) => snapshot.tags.get(name)?.id));
}

/** The builds that we delivered to nodes, that two newer ones have replaced, and that nothing uses. */
export function planRemovals(snapshot: Snapshot): Removal[] {
  // Without the watch, it is not known what pods use.
  const nodes = snapshot.api === 'watched' ? snapshot.nodes : [];
  return nodes.flatMap((node) =>
    [...(node.listing?.pulled ?? [])].flatMap(([digest, pulledAs]): Removal[] => {
      const build = snapshot.history.replaced.get(digest);
      // Under another repository's name, it came from somewhere else too.
      const images = pulledAs.map((name) =>
        build?.names.find((own) => repositoryOf(own) === repositoryOf(name)),
      );
      if (!build || !images.every(Boolean) || isNeeded(build, node, snapshot)) return [];
      const reason = 'two newer builds have replaced it, and no container uses it';
      return [
        {
          do: 'remove',
          key: keys.remove(node.name, digest),
          node: node.name,
          image: images[0]!,
          digest,
          reason,
        },
      ];
    }),
  );
}
