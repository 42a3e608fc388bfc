import { within } from '../async/deadline.js';
import type { WiredCluster } from '../cluster/keeper.js';
import { limits } from '../config/limits.js';
import type { ClusterStatus } from '../status/clusters.js';
import { ClusterRollouts, type RolloutParts } from './cluster-rollouts.js';
import type { BuildSource } from './observe/build-source.js';
import { DaemonTags, type TagNews } from './observe/daemon-tags.js';
import { HistoryFile } from './observe/history-file.js';
import type { RolloutOrder, RolloutResult } from './request.js';

interface Parts extends RolloutParts {
  dataDir: string;
  /** It must fail once the user has switched to another daemon, whose builds are not these clusters'. */
  sourceAt(daemonUrl: string): BuildSource;
  /** Resolves when every running cluster that is this proxy's has been given to `wired`. */
  clustersRecognised(): Promise<void>;
}

const STATUS_PATIENCE = 8000;
/** The page and `status --watch` ask again in a moment. */
const GLANCE_PATIENCE = 500;

/** Keeps every wired cluster on the daemon's builds. */
export class Rollouts {
  private readonly clusters = new Map<string, ClusterRollouts>();
  private daemon?: { url: string; tags: DaemonTags; file: HistoryFile };

  constructor(private readonly parts: Parts) {}

  /** The daemon's events are followed from now on. Earlier ones may have been missed. `wired` is to follow. */
  connected(url: string): void {
    if (this.daemon?.url === url) return void this.daemon.tags.reset();
    for (const name of [...this.clusters.keys()]) this.wired(name);
    const file = new HistoryFile(this.parts.dataDir, url, this.parts.log);
    this.daemon = { url, file, tags: new DaemonTags(this.parts.sourceAt(url), file) };
  }

  /** Without a cluster, it has stopped or is no longer this proxy's. */
  wired(name: string, cluster?: WiredCluster): void {
    const known = this.clusters.get(name);
    if (!cluster?.nodes.length) {
      known?.stop();
      this.clusters.delete(name);
    } else if (known) known.rewired(cluster);
    else if (this.daemon) {
      this.clusters.set(name, new ClusterRollouts(name, cluster, this.daemon.tags, this.parts));
      void this.daemon.tags.look();
    }
  }

  heard(news: TagNews): void {
    this.daemon?.tags.heard(news);
    if (news.evidence) for (const cluster of this.clusters.values()) cluster.tagsMoved();
  }

  settingsChanged(): void {
    void this.daemon?.tags.reset();
  }

  /** A command may come straight after a build, before the daemon's event does. */
  private async lookNow(): Promise<ClusterRollouts[]> {
    await within(STATUS_PATIENCE, this.parts.clustersRecognised());
    await within(limits.daemonAnswer, this.daemon?.tags.look() ?? Promise.resolve());
    return [...this.clusters.values()];
  }

  async rollout(order: RolloutOrder): Promise<RolloutResult[]> {
    return Promise.all((await this.lookNow()).map((cluster) => cluster.rollout(order)));
  }

  async status(): Promise<ClusterStatus[]> {
    return Promise.all((await this.lookNow()).map((cluster) => cluster.status(STATUS_PATIENCE)));
  }

  glance(): Promise<ClusterStatus[]> {
    return Promise.all([...this.clusters.values()].map((cluster) => cluster.glance(GLANCE_PATIENCE)));
  }

  async stop(): Promise<void> {
    for (const name of [...this.clusters.keys()]) this.wired(name);
    await within(limits.storeAnswer, this.daemon?.file.saved() ?? Promise.resolve());
  }
}
