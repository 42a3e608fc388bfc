import { LRUCache } from 'lru-cache';
import { hashName } from '../oci/digest.js';
import { parseJson } from '../oci/manifest.js';
import { formatImageName } from '../oci/reference.js';
import type { Usage } from './assessment.js';
import type { Build } from './builds.js';
import type { Kubernetes, Metadata } from './kubernetes.js';
import type { Workload } from './workloads.js';

export type RolloutPolicy = 'annotated' | 'all' | 'off';

/** On a pod template: by tag, the build that it was last restarted for. */
const BUILDS_ANNOTATION = 'autoregistry/builds';
const RESTARTED_AT = 'kubectl.kubernetes.io/restartedAt';
const SYSTEM_NAMESPACES = /^(kube-.*|local-path-storage)$/;

export const isSystem = ({ namespace }: Workload): boolean => SYSTEM_NAMESPACES.test(namespace);

export function isCovered(workload: Workload, policy: RolloutPolicy): boolean {
  return policy !== 'off' && (workload.annotated ?? (policy === 'all' && !isSystem(workload)));
}

export const isRestartable = ({ controller }: Workload): boolean =>
  controller !== undefined && !controller.spec.paused;

const fingerprintOf = ({ id, configs }: Build): string =>
  hashName(configs.length > 0 ? configs.toSorted().join() : id).slice(0, 12);

function recordedIn(metadata?: Partial<Metadata>): Record<string, unknown> {
  return { ...(parseJson(metadata?.annotations?.[BUILDS_ANNOTATION] ?? '') as object | undefined) };
}

/** Restarts workloads, each at most once for a build. The record is on the workload, so it outlasts the proxy. */
export class Restarter {
  private readonly repeated = new LRUCache<string, true>({ max: 5000 });

  /** A workload that was restarted for this build gets one more try if a new pod still came up on the old one. */
  private isDue({ workload, image, build, outdated }: Usage, insist: boolean): boolean {
    if (!build || outdated.length === 0) return false;
    const [name, fingerprint] = [formatImageName(image), fingerprintOf(build)];
    const { metadata, spec } = workload.controller!;
    if (recordedIn(spec.template.metadata)[name] !== fingerprint) return true;
    const restartedAt = ({ annotations }: Partial<Metadata> = {}): unknown => annotations?.[RESTARTED_AT];
    const key = `${metadata.uid} ${name} ${fingerprint}`;
    const newPodIsOld = outdated.some(
      ({ pod }) => restartedAt(pod.metadata) === restartedAt(spec.template.metadata),
    );
    if (!newPodIsOld || (this.repeated.has(key) && !insist)) return false;
    this.repeated.set(key, true);
    return true;
  }

  /** As `kubectl rollout restart` does, so that the workload's strategy and probes hold. `usages` are one workload's. */
  async restart(api: Kubernetes, usages: Usage[], insist: boolean): Promise<boolean> {
    if (!usages.some((usage) => this.isDue(usage, insist))) return false;
    const { kind, metadata, spec } = usages[0]!.workload.controller!;
    const builds = recordedIn(spec.template.metadata);
    for (const { image, build } of usages) if (build) builds[formatImageName(image)] = fingerprintOf(build);
    const annotations = {
      [RESTARTED_AT]: new Date().toISOString(),
      [BUILDS_ANNOTATION]: JSON.stringify(builds),
    };
    await api.patch(kind, metadata, { spec: { template: { metadata: { annotations } } } });
    return true;
  }
}
