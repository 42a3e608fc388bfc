import { LATE, within } from '../../base/async/deadline.js';
import type { ClusterStatus } from '../../base/status/workloads.js';
import { type ImageEvent, setsTags } from '../../docker/daemon/origins/events.js';
import { historyFile, type HistoryFile } from '../../docker/daemon/origins/tag-history.js';
import type { ClusterTarget } from './cluster-target.js';
import type { BuildSource } from './observe/daemon/build-source.js';
import { DaemonTags } from './observe/daemon/daemon-tags.js';
import { ClusterRollouts, type RolloutParts } from './one-cluster.js';
import type { PrunedNode } from './prune.js';
import type { RolloutOrder, RolloutResult } from './request.js';

interface Parts extends RolloutParts {
  /** Keeps the tag history apart from that of another `Rollouts` on the same daemon. */
  historyName?: string;
  /**
   * Gives the builds of one daemon. Its calls must fail once the user has switched to another daemon, whose builds
   * are not for these clusters.
   */
  sourceAt(daemonUrl: string): BuildSource;
  /** Resolves once `wired` has been called for every running cluster that uses this proxy. */
  clustersRecognised(): Promise<void>;
}

/** Runs rollouts for all wired clusters: one `ClusterRollouts` for each, sharing one view of the daemon's tags. */
export class Rollouts {
  private readonly clusters = new Map<string, ClusterRollouts>();
  private daemon?: { url: string; tags: DaemonTags; file: HistoryFile };

  constructor(private readonly parts: Parts) {}

  /** Called when we have connected to a daemon. Events from before may have been missed, so all tags are read again. */
  connected(url: string): void {
    if (this.daemon?.url === url) return void this.daemon.tags.reset();
    for (const name of [...this.clusters.keys()]) this.wired(name);
    const file = historyFile(
      this.parts.settings.dataDir,
      url + (this.parts.historyName ?? ''),
      this.parts.log,
    );
    this.daemon = { url, file, tags: new DaemonTags(this.parts.sourceAt(url), file) };
  }

  /**
   * Called after each check of a cluster's wiring. `cluster` is undefined once it has stopped, or no longer uses
   * this proxy.
   */
  wired(name: string, cluster?: ClusterTarget): void {
    const known = this.clusters.get(name);
    if (!cluster) {
      void known?.stop();
      this.clusters.delete(name);
    } else if (known) known.rewired(cluster);
    else if (this.daemon) {
      this.clusters.set(name, new ClusterRollouts(name, cluster, this.daemon.tags, this.parts));
      void this.daemon.tags.look();
    }
  }

  heard(event: ImageEvent): void {
    this.daemon?.tags.heard(event);
    if (setsTags(event)) for (const cluster of this.clusters.values()) cluster.tagsMoved();
  }

  /** What a pull of this tag gets has changed, though the daemon's image has not. */
  reinspect(name: string): void {
    this.daemon?.tags.reinspect(name);
  }

  settingsChanged(): void {
    void this.daemon?.tags.reset();
  }

  /**
   * Reads the daemon's tags now, since a command may come straight after a build, before the daemon's event has. Gives
   * false if the daemon does not answer in time.
   */
  private async lookNow(): Promise<boolean> {
    await within(this.parts.timeouts.clusterStatus, this.parts.clustersRecognised());
    return (
      (await within(this.parts.timeouts.daemonAnswer, this.daemon?.tags.look() ?? Promise.resolve())) !== LATE
    );
  }

  async rollout(order: RolloutOrder): Promise<RolloutResult[]> {
    if (!(await this.lookNow()) && this.clusters.size > 0)
      throw new Error('the Docker daemon does not answer, so its builds are not known');
    return Promise.all(this.all.map((cluster) => cluster.rollout(order)));
  }

  async status(): Promise<ClusterStatus[]> {
    await this.lookNow();
    return Promise.all(this.all.map((cluster) => cluster.status(this.parts.timeouts.clusterStatus)));
  }

  async prune(dryRun: boolean): Promise<PrunedNode[]> {
    await this.lookNow();
    return (await Promise.all(this.all.map((cluster) => cluster.prune(dryRun)))).flat();
  }

  glance(): Promise<ClusterStatus[]> {
    return Promise.all(this.all.map((cluster) => cluster.glance(this.parts.timeouts.clusterGlance)));
  }

  get all(): ClusterRollouts[] {
    return [...this.clusters.values()];
  }

  async stop(): Promise<void> {
    const stopping = this.all.map((cluster) => cluster.stop());
    this.clusters.clear();
    await Promise.all(stopping);
    await within(this.parts.timeouts.storeAnswer, this.daemon?.file.saved() ?? Promise.resolve());
  }
}

export type RolloutReports = Pick<Rollouts, 'rollout' | 'status' | 'prune' | 'glance'>;

/** Answers for the clusters of several `Rollouts` at once. */
export function together(...all: Rollouts[]): RolloutReports {
  const ofEach = async <T>(ask: (rollouts: Rollouts) => Promise<T[]>): Promise<T[]> =>
    (await Promise.all(all.map(ask))).flat();
  return {
    rollout: (order) => ofEach((rollouts) => rollouts.rollout(order)),
    status: () => ofEach((rollouts) => rollouts.status()),
    prune: (dryRun) => ofEach((rollouts) => rollouts.prune(dryRun)),
    glance: () => ofEach((rollouts) => rollouts.glance()),
  };
}
