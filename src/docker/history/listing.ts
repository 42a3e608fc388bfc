import type { Digest } from '../../base/oci/digest.js';
import { shorten } from '../../base/oci/reference.js';
import type { PastBuild } from '../../base/status/builds.js';
import type { BuildHistory } from '../../content/store/history/build-history.js';
import type { Build } from '../../content/store/history/builds.js';
import type { StoredBuilds } from '../../content/store/history/stored-builds.js';
import type { Daemon } from '../daemon/daemon.js';
import type { Engine } from '../daemon/engine-api.js';
import { inspect, type LocalImage } from '../daemon/images/inspect.js';
import { type HistoryRecorder, historyNames } from './recorder.js';

export interface HistoryParts {
  daemon: Daemon;
  history: BuildHistory;
  storedBuilds: StoredBuilds;
  recorder: HistoryRecorder;
}

export interface ListedBuild extends PastBuild {
  /** Where `undo` would get it. It is `unknown` if the store lacks it and the daemon does not answer. */
  kept: 'daemon' | 'store' | 'gone' | 'unknown';
}

const NEWEST_OF_ALL = 20;

export const noHistory = (name: string): Error =>
  new Error(`no build of ${shorten(name)} is known; to see those that are, run: autoregistry history`);

export async function wholeImage(engine: Engine, id: Digest): Promise<LocalImage | undefined> {
  const image = await inspect(engine, id);
  return image?.complete ? image : undefined;
}

export async function whereKept(
  { storedBuilds }: HistoryParts,
  build: Build,
  engine?: Engine,
): Promise<{ kept: ListedBuild['kept']; image?: LocalImage }> {
  const image = engine && (await wholeImage(engine, build.id));
  return {
    image,
    kept: image ? 'daemon' : (await storedBuilds.find(build)) ? 'store' : engine ? 'gone' : 'unknown',
  };
}

/** `autoregistry history`: all of a tag's builds, or the newest of all tags. It works while the daemon is down. */
export async function listHistory(parts: HistoryParts, name?: string): Promise<ListedBuild[]> {
  const { daemon, history, recorder } = parts;
  const engine = await daemon.glance(
    (engine) => recorder.catchUp(engine, name).then(() => engine),
    daemon.timeouts.daemonAnswer,
    daemon.timeouts.daemonGlance,
  );
  const listed = name ? history.list([name]) : history.list().slice(0, NEWEST_OF_ALL);
  if (name && listed.length === 0) throw noHistory(name);
  const complete = async (past: PastBuild): Promise<ListedBuild> => {
    const build = history.of(past.image).find(({ number }) => number === past.number)!;
    const { kept, image } = await whereKept(parts, build, engine);
    const isRemoved = engine && !historyNames(engine, image?.tags ?? []).includes(past.image);
    return { ...past, current: past.current && !isRemoved, kept };
  };
  return Promise.all(listed.map(complete));
}
