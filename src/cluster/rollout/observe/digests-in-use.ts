import { memoized } from '../../../base/async/memoized.js';
import { type Digest, isDigest } from '../../../base/oci/digest.js';
import {
  type ClusterObjects,
  CONTROLLER_KINDS,
  digestIn,
  type PodSpec,
  statusesOf,
  templateOf,
} from '../../kubernetes/objects.js';

function digestsNamedIn(spec?: PodSpec): Digest[] {
  const containers = [...(spec?.initContainers ?? []), ...(spec?.containers ?? [])];
  const names = [
    ...containers.map(({ image }) => image),
    ...(spec?.volumes ?? []).map(({ image }) => image?.reference),
  ];
  return names.map((name) => name?.split('@').at(-1)).filter(isDigest);
}

/** The images that any container has, even one that has ended, and those that a pod or a template names by digest. */
export const digestsInUse = memoized((objects: ClusterObjects): Set<Digest> => {
  const ofPods = [...objects.Pod.values()].flatMap((pod) => [
    ...digestsNamedIn(pod.spec),
    ...[...statusesOf(pod), ...pod.status.ephemeralContainerStatuses].flatMap(
      (status) => digestIn(status) ?? [],
    ),
  ]);
  const ofTemplates = CONTROLLER_KINDS.flatMap((kind) => [...objects[kind].values()]).flatMap((controller) =>
    digestsNamedIn(templateOf(controller)?.spec),
  );
  return new Set([...ofPods, ...ofTemplates]);
});
