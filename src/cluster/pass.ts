import pLimit from 'p-limit';
import { messageOf } from '../async/failure.js';
import { formatImageName, shortName } from '../oci/reference.js';
import { workloadName } from '../status/clusters.js';
import type { Log } from '../status/log.js';
import { assess, type Usage } from './assessment.js';
import type { Builds } from './builds.js';
import type { WiredCluster } from './keeper.js';
import type { Kubernetes, Pod } from './kubernetes.js';
import { listNodeImages, type NodeImages, pullOnNode } from './node-images.js';
import { refreshNode } from './refresh.js';
import { isRestartable, type Restarter } from './rollout.js';
import { mayDelete, unstick } from './unstick.js';
import type { WiredNode } from './wiring.js';
import { imagesOf, type PodImage, type Workload, workloadsIn } from './workloads.js';

export interface PassOrder {
  cluster: WiredCluster;
  builds: Builds;
  /** Absent, the workloads are left alone. */
  api?: Kubernetes;
  refreshAll: boolean;
  /** Deliver what workloads name, even if nothing is to be restarted. */
  prewarm: boolean;
  restarts(usage: Usage): boolean;
  /** The user has asked for this restart. */
  insist: boolean;
  restarter: Restarter;
  /** Whether a waiting pod is yet to be helped. `helped` says that it was. */
  awaitsHelp(pod: Pod): boolean;
  helped(pod: Pod): void;
  sawPods(pods: Pod[]): void;
  log: Log;
}

export interface PassResult {
  usages: Usage[];
  restarted: Workload[];
  /** By image or workload, what could not be done. */
  failures: Map<string, string>;
  /** A pull or a pod was under way, and may yet end on an old build. */
  unsettled: boolean;
}

const CALLS_AT_ONCE = 4;

/** One look at a cluster after builds. The order is: deliver, refresh the nodes, and only then touch pods. */
export class Pass {
  private readonly failures = new Map<string, string>();
  private readonly pulls = new Map<string, Promise<void>>();
  private readonly limit = pLimit(CALLS_AT_ONCE);
  private readonly nodes: WiredNode[];

  constructor(private readonly order: PassOrder) {
    this.nodes = order.cluster.nodes.filter(({ origins }) => origins.length > 0);
  }

  async run(): Promise<PassResult> {
    const { api, refreshAll } = this.order;
    const listings = this.nodes.map((wired) => listNodeImages(wired));
    // Nodes are refreshed at once: a pod that somebody starts now must not wait for Kubernetes or a delivery.
    const early = refreshAll ? this.refresh(listings, () => true) : undefined;
    for (const work of [...listings, early]) work?.catch(() => undefined);
    const usages = api ? await this.assessDelivered(api).catch(this.noting('Kubernetes', [])) : [];
    const due = usages.filter((usage) => this.restartsNow(usage) || this.stuckIn(usage).length > 0);
    const names = new Set(due.map(({ image }) => formatImageName(image)));
    const isRefreshed = await (early ?? this.refresh(listings, (name) => names.has(name))).then(
      () => true,
      this.noting('nodes', false),
    );
    const ready = isRefreshed ? due.filter(({ image }) => !this.failures.has(formatImageName(image))) : [];
    const [restarted] = await Promise.all([this.restart(ready, usages), this.unstick(ready)]);
    const pulling = isRefreshed && (await Promise.all(listings)).some((listing) => listing.pulling);
    const starting = usages.some((usage) => usage.starting.length > 0);
    return {
      usages,
      restarted,
      failures: this.failures,
      unsettled: pulling || starting || restarted.length > 0,
    };
  }

  private noting<T>(subject: string, instead: T): (error: unknown) => T {
    return (error) => (this.failures.set(subject, messageOf(error)), instead);
  }

  private restartsNow(usage: Usage): boolean {
    return usage.outdated.length > 0 && isRestartable(usage.workload) && this.order.restarts(usage);
  }

  private stuckIn({ build, waiting }: Usage): PodImage[] {
    return build ? waiting.filter(({ pod }) => this.order.awaitsHelp(pod)) : [];
  }

  /** Only a delivered build tells whether more than its attestations changed, so pods are judged again after it. */
  private async assessDelivered(api: Kubernetes): Promise<Usage[]> {
    const { builds, prewarm } = this.order;
    const { only } = builds;
    const objects = await api.objects(
      only && ((pod) => imagesOf(pod).some(({ image }) => only.has(formatImageName(image)))),
    );
    this.order.sawPods(objects.pods);
    const workloads = workloadsIn(objects);
    const deliveries = (await assess(workloads, builds, this.nodes)).flatMap((usage) => {
      const { image, build, outdated, waiting, workload } = usage;
      const toRun = this.restartsNow(usage) || this.stuckIn(usage).length > 0;
      if (toRun) return builds.deliver(image, true).catch(this.noting(formatImageName(image), undefined));
      const isWanted = outdated.length > 0 || waiting.length > 0 || workload.pods.length === 0;
      if (build && prewarm && isWanted) builds.deliver(image, false).catch(() => undefined);
      return [];
    });
    await Promise.all(deliveries);
    return assess(workloads, builds, this.nodes);
  }

  private async refresh(listings: Promise<NodeImages>[], wanted: (name: string) => boolean): Promise<void> {
    const { builds, log } = this.order;
    await Promise.all(
      this.nodes.map(async (wired, index) => {
        const held = (await listings[index]!).tags.filter(({ image }) => wanted(formatImageName(image)));
        for (const [name, cause] of await refreshNode(wired, held, builds, log))
          this.failures.set(name, cause);
      }),
    );
  }

  private async restart(ready: Usage[], all: Usage[]): Promise<Workload[]> {
    const { api, restarter, insist, log } = this.order;
    const restartOne = async (workload: Workload): Promise<Workload[]> => {
      const usages = all.filter((usage) => usage.workload === workload);
      // Its new pods would need that image too.
      if (usages.some(({ image }) => this.failures.has(formatImageName(image)))) return [];
      if (!(await restarter.restart(api!, usages, insist))) return [];
      const images = usages
        .filter(({ outdated }) => outdated.length > 0)
        .map(({ image }) => shortName(image));
      log.info(
        { event: 'rollout', workload: workloadName(workload), images },
        `restarted ${workloadName(workload)} for the new build of ${images.join(', ')}`,
      );
      return [workload];
    };
    const workloads = new Set(
      ready.filter((usage) => this.restartsNow(usage)).map(({ workload }) => workload),
    );
    const attempts = [...workloads].map((workload) =>
      this.limit(restartOne, workload).catch(this.noting(workloadName(workload), [])),
    );
    return (await Promise.all(attempts)).flat();
  }

  private async unstick(ready: Usage[]): Promise<void> {
    const { api, log } = this.order;
    const stuck = ready.flatMap((usage) => this.stuckIn(usage));
    const deleted = new Set<Pod>();
    const help = async (use: PodImage): Promise<void> => {
      const { pod, image, container } = use;
      const wired =
        this.nodes.find(({ node }) => node.name === pod.spec.nodeName) ??
        (this.nodes.length === 1 ? this.nodes[0] : undefined);
      if (!wired || deleted.has(pod)) return;
      if (container.imagePullPolicy === 'Always' && mayDelete(pod)) deleted.add(pod);
      const done = await unstick(api!, use, () => this.pull(wired, formatImageName(image)));
      this.order.helped(pod);
      const subject = `pod ${pod.metadata.namespace}/${pod.metadata.name} was waiting for ${shortName(image)}`;
      log.info(
        { event: 'unstick', pod: pod.metadata.name },
        `${subject}; ${done ?? "it starts with the kubelet's next try, or now if you create it again"}`,
      );
    };
    await Promise.all(
      stuck.map((use) => this.limit(help, use).catch(this.noting(`pod ${use.pod.metadata.name}`, undefined))),
    );
  }

  private pull(wired: WiredNode, name: string): Promise<void> {
    const key = `${wired.node.id} ${name}`;
    if (!this.pulls.has(key)) this.pulls.set(key, pullOnNode(wired, name));
    return this.pulls.get(key)!;
  }
}
