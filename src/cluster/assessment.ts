import { formatImageName, type ImageName } from '../oci/reference.js';
import type { WorkloadStatus } from '../status/clusters.js';
import type { Build, Builds } from './builds.js';
import type { Pod } from './kubernetes.js';
import { routeOf, type WiredNode } from './wiring.js';
import { containersOf, imagesOf, type PodImage, tagOf, troubleOf, type Workload } from './workloads.js';

/** How the pods of one workload stand to one tag. */
export interface Usage {
  workload: Workload;
  image: ImageName;
  /** Absent where the daemon does not supply the tag. */
  build?: Build;
  outdated: PodImage[];
  waiting: PodImage[];
  /** Not yet started, so that their image can't be told. */
  starting: PodImage[];
}

/** The tags that a workload's template names; or, where it has none, its pods'. */
function tagsOf({ controller, pods }: Workload): ImageName[] {
  const specs = controller ? [controller.spec.template.spec] : pods.map(({ spec }) => spec);
  const tags = specs.flatMap(containersOf).flatMap((container) => tagOf(container) ?? []);
  return [...new Map(tags.map((tag) => [formatImageName(tag), tag])).values()];
}

/** Every use of one of the daemon's tags, and every wait for an image. */
export async function assess(workloads: Workload[], builds: Builds, nodes: WiredNode[]): Promise<Usage[]> {
  const routed = new Map<string, boolean>();
  const isRouted = (registry: string): boolean =>
    routed.get(registry) ??
    routed
      .set(
        registry,
        nodes.some((wired) => routeOf(registry, wired)),
      )
      .get(registry)!;
  const usageOf = async (workload: Workload, image: ImageName): Promise<Usage[]> => {
    const name = formatImageName(image);
    const build = isRouted(image.repository.registry) ? await builds.of(image) : undefined;
    const uses = workload.pods.flatMap(imagesOf).filter((use) => formatImageName(use.image) === name);
    const waiting = uses.filter(({ pullError }) => pullError);
    if (!build) return waiting.length > 0 ? [{ workload, image, outdated: [], waiting, starting: [] }] : [];
    const isCurrent = await Promise.all(
      uses.map(async ({ digest }) => !digest || builds.matches(build, [digest])),
    );
    const starting = uses.filter(({ digest, pullError }) => !digest && !pullError);
    return [
      { workload, image, build, outdated: uses.filter((_, index) => !isCurrent[index]), waiting, starting },
    ];
  };
  return (
    await Promise.all(
      workloads.flatMap((workload) => tagsOf(workload).map((image) => usageOf(workload, image))),
    )
  ).flat();
}

/** Why a workload is not yet wholly on its template and ready. */
function progressOf({ controller, pods }: Workload): ReturnType<typeof troubleOf> {
  const troubles = pods.flatMap((pod) => troubleOf(pod) ?? []);
  const { metadata, spec, status } = controller ?? {};
  const wanted = spec?.replicas ?? status?.desiredNumberScheduled ?? 0;
  if (troubles.length > 0) return troubles.find(({ failed }) => failed) ?? troubles[0];
  if ((status?.observedGeneration ?? 0) < (metadata?.generation ?? 0) || pods.length < wanted)
    return { failed: false, reason: `${pods.length} of ${wanted} pods exist` };
  return undefined;
}

export function describeUsage(
  { workload, image, build, outdated, waiting }: Usage,
  hint?: string,
): WorkloadStatus {
  const { namespace, kind, name, controller, pods } = workload;
  // An old build's crash says nothing about the new one.
  const isOld = (pod: Pod): boolean => outdated.some((use) => use.pod === pod);
  const progress = progressOf({
    ...workload,
    pods: outdated.length > 0 && pods.some((pod) => !isOld(pod)) ? pods.filter((pod) => !isOld(pod)) : pods,
  });
  const state = waiting.length > 0 ? 'waiting' : outdated.length > 0 ? 'outdated' : 'current';
  return {
    namespace,
    kind,
    name,
    image: formatImageName(image),
    state,
    since: state === 'outdated' ? build?.since : undefined,
    ready: state === 'current' && !progress,
    failed: Boolean(progress?.failed) && !pods.every(isOld),
    detail: hint ?? waiting[0]?.pullError ?? (controller?.spec.paused ? 'paused' : progress?.reason),
  };
}
