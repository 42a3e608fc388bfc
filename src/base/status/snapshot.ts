import type { Activity, ActRecord, PullRecord, Task } from './activity.js';
import type { PastBuild } from './builds.js';
import type { Ownership } from './format.js';
import type { LogEntry } from './log.js';
import type { Notice } from './notices.js';
import type { ClusterStatus } from './workloads.js';

export interface BuildListing {
  image: string;
  digest: string;
  size: number;
  updated: string;
  owner?: Ownership;
}

/** What `/api/status` answers and the page shows. */
export interface Snapshot {
  version: string;
  daemon: { connected: boolean; text: string };
  registries: string[];
  store: { size?: number; maxSize?: number };
  /** Blob bytes that clients got without a download from upstream. */
  bytesSaved: number;
  pullCount: number;
  tasks: Task[];
  pulls: PullRecord[];
  builds: BuildListing[];
  /** The latest builds of the tags that moved last. */
  history: PastBuild[];
  clusters: ClusterStatus[];
  acts: ActRecord[];
  notices: Notice[];
  problems: LogEntry[];
  setUp: { title: string; command: string }[];
}

type Given = Pick<
  Snapshot,
  'version' | 'daemon' | 'registries' | 'store' | 'builds' | 'history' | 'clusters' | 'notices' | 'setUp'
>;

/** A user with repository rules sees only their own repositories, and no log lines. */
export function takeSnapshot(
  activity: Activity,
  given: Given,
  mayUse?: (repository: string) => boolean,
): Snapshot {
  const isVisible = (image: string): boolean => mayUse?.(image.replace(/@.*|:[^/]*$/, '')) ?? true;
  return {
    ...given,
    bytesSaved: activity.bytes.of('cache') + activity.bytes.of('offline'),
    pullCount: [...activity.pulls.values()].reduce((sum, count) => sum + count, 0),
    tasks: [...activity.tasks].filter(({ name }) => isVisible(name)).slice(0, 50),
    pulls: activity.recentPulls.filter(({ image }) => isVisible(image)),
    builds: given.builds.filter(({ image }) => isVisible(image)),
    history: given.history.filter(({ image }) => isVisible(image)),
    notices: given.notices.filter(({ image }) => (image ? isVisible(image) : !mayUse)),
    acts: mayUse ? [] : activity.recentActs,
    problems: mayUse ? [] : activity.recentProblems,
  };
}
