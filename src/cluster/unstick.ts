import { formatImageName, type ImageName, shortName } from '../oci/reference.js';
import type { Kubernetes, Pod } from './kubernetes.js';
import { controllerOf, type PodImage, statusesOf } from './workloads.js';

/** These make a new pod at once, and count no failure for the old one, as a Job would. */
const REPLACING_OWNERS = ['ReplicaSet', 'StatefulSet', 'DaemonSet', 'ReplicationController'];

export function mayDelete(pod: Pod): boolean {
  return (
    REPLACING_OWNERS.includes(controllerOf(pod)?.kind ?? '') &&
    !statusesOf(pod).some(({ state }) => state?.running)
  );
}

/** Another way to write the same name, if there is one. */
export function respelled(text: string, image: ImageName): string | undefined {
  const full = formatImageName(image);
  return [full, shortName(image), full.replace(/:latest$/, '')].find((spelling) => spelling !== text);
}

/**
 * Ends the kubelet's back-off, which grows to five minutes. It is kept by pod and by the image's spelling, and is
 * skipped for an image that the node has. Says what was done, or nothing where there is no way.
 */
export async function unstick(
  api: Kubernetes,
  { pod, container, image }: PodImage,
  pull: () => Promise<void>,
): Promise<string | undefined> {
  if (container.imagePullPolicy !== 'Always') {
    await pull();
    // Any change makes the kubelet look at the pod now.
    await api.patch('Pod', pod.metadata, {
      metadata: { annotations: { 'autoregistry/pulled-at': new Date().toISOString() } },
    });
    return 'pulled its image';
  }
  if (mayDelete(pod)) {
    await api.deletePod(pod.metadata);
    return 'replaced it';
  }
  const spelling = respelled(container.image ?? '', image);
  if (!spelling) return undefined;
  const list = pod.spec.containers.includes(container) ? 'containers' : 'initContainers';
  await api.patch('Pod', pod.metadata, { spec: { [list]: [{ name: container.name, image: spelling }] } });
  return `wrote its image as ${spelling}`;
}
