import pLimit from 'p-limit';
import { type Digest, hashName } from '../../base/oci/digest.js';
import { formatImageName, parseImageName } from '../../base/oci/reference.js';
import { type Log, logFailure } from '../../base/status/log.js';
import type { BuildHistory } from '../../content/store/history/build-history.js';
import type { ImageStore } from '../../content/store/image-store.js';
import type { DeliveryRow } from '../../content/store/rows.js';
import type { Daemon } from '../daemon/daemon.js';
import type { Engine } from '../daemon/engine-api.js';
import { inspect, type LocalImage } from '../daemon/images/inspect.js';
import { asImageId, isProxysOwn, listUsersNames, readNames, SELF_TEST_WORD } from '../daemon/images/names.js';
import { type ImageEvent, pastEvents, setsTags } from '../daemon/origins/events.js';
import type { ImageOrigins } from '../daemon/origins/image-origins.js';
import { compareWith, stepsOf } from './changes.js';
import { commitInLabels, commitInProvenance } from './commit.js';

interface Parts {
  daemon: Daemon;
  origins: ImageOrigins;
  history: BuildHistory;
  /** A store that fails must not keep a build out of the history. */
  cache: ImageStore;
  log: Log;
}

/** The full names under which these tags of the daemon have a history. */
export function historyNames(engine: Engine, tags: string[]): string[] {
  const names = tags.flatMap((tag) => readNames(engine, tag)[0] ?? []).filter((name) => !isProxysOwn(name));
  return [...new Set(names.map(formatImageName))].filter(
    (name) => !name.includes('@') && !name.includes(SELF_TEST_WORD),
  );
}

/** Nodes get one platform of an index that is foreign to the daemon. But only the index would bring its id back. */
const rootsOf = ({ digest, imageId, manifests }: DeliveryRow): Digest[] =>
  digest !== imageId && manifests.some((other) => other.digest === imageId) ? [digest, imageId] : [digest];

/**
 * Keeps the history up with the daemon. Events give each build, even one that is replaced at once. They may be lost, so
 * the daemon is also asked when the proxy connects to it, after a delivery, and for a command.
 */
export class HistoryRecorder {
  /** Whoever else changes the history does so in its turn too. */
  readonly inTurn = pLimit(1);
  private readonly latestEvents = new Set<string>();

  constructor(private readonly parts: Parts) {}

  connected(engine: Engine): void {
    const { history, cache } = this.parts;
    this.later(async () => {
      // A first history begins with the builds that clients have pulled.
      const pulled = history.names.length > 0 ? [] : await cache.catalog.tags.local.all();
      await this.replay(engine);
      await this.lookAtAll(
        engine,
        pulled.flatMap((row) => (row.imageId ? `${row.repository}:${row.tag}` : [])),
      );
    });
  }

  heard(engine: Engine, event: ImageEvent): void {
    if (setsTags(event)) this.later(() => this.take(engine, event));
  }

  delivered({ engine, id, name: tag }: LocalImage, row: DeliveryRow): void {
    const { history, cache } = this.parts;
    this.later(async () => {
      history.delivered(id, rootsOf(row), await commitInProvenance(cache, id));
      for (const name of historyNames(engine, asImageId(tag) ? [] : [tag]))
        if (!history.of(name).some((build) => build.id === id)) await this.lookAt(engine, name);
    });
  }

  /** Resolves once the history has all that the daemon knows of this tag, or of all. */
  catchUp(engine: Engine, name?: string): Promise<void> {
    return this.inTurn(async () => {
      await this.replay(engine);
      if (!name) await this.lookAtAll(engine);
      for (const own of historyNames(engine, name ? [name] : [])) await this.lookAt(engine, own);
    });
  }

  /** Resolves once what is known so far is recorded. */
  settled(): Promise<void> {
    return this.inTurn(() => undefined);
  }

  private later(work: () => Promise<void>): void {
    this.inTurn(work).catch(logFailure(this.parts.log, 'cannot record a build'));
  }

  private async replay(engine: Engine): Promise<void> {
    for (const event of (await pastEvents(engine)) ?? []) if (setsTags(event)) await this.take(engine, event);
  }

  /** An event comes again in each replay. Its time alone does not tell, since a coarse clock gives several the same. */
  private isNews({ address: { url } }: Engine, event: ImageEvent): boolean {
    const [{ history }, key] = [this.parts, JSON.stringify(event)];
    if (event.time > history.lastHeard(url)) this.latestEvents.clear();
    if (event.time < history.lastHeard(url) || this.latestEvents.has(key)) return false;
    this.latestEvents.add(key);
    history.heard(url, event.time);
    return true;
  }

  private async take(engine: Engine, event: ImageEvent): Promise<void> {
    const [{ history }, { action, id, names, time, mayMoveAny }] = [this.parts, event];
    if (!this.isNews(engine, event)) return;
    if (!id && mayMoveAny) return this.lookAtAll(engine);
    if (!id || action === 'pull') {
      // A pull begins no history, but it has its place in one.
      for (const name of historyNames(engine, names))
        if (history.of(name).length > 0) await this.lookAt(engine, name);
      return;
    }
    const image = await inspect(engine, id);
    const held = historyNames(engine, image?.tags ?? []);
    for (const name of action === 'tag' ? historyNames(engine, names) : held) {
      // The event of an `undo` may come after the next one, and must not pass for a new build.
      const isLate = !held.includes(name) && history.of(name).some((build) => build.id === id);
      if (!isLate) await this.record(name, id, time, image);
    }
  }

  private async lookAtAll(engine: Engine, more: string[] = []): Promise<void> {
    const { history } = this.parts;
    const names = new Set([...history.names, ...historyNames(engine, more)]);
    for (const held of names.size > 0 ? await listUsersNames(engine) : []) {
      const name = formatImageName(held);
      if (names.has(name) && history.of(name).at(-1)?.id !== asImageId(held.id))
        await this.lookAt(engine, name);
    }
  }

  private async lookAt(engine: Engine, name: string): Promise<void> {
    const { daemon, origins, history } = this.parts;
    const image = await daemon.images.find(engine, parseImageName(name)!);
    if (image && (history.of(name).length > 0 || (await origins.of(image)).origin !== 'pulled'))
      await this.record(name, image.id, image.tagged || Date.now(), image);
  }

  /** Without `image`, the daemon has dropped it already. */
  private async record(name: string, id: Digest, time: number, image?: LocalImage): Promise<void> {
    const { origins, history, cache } = this.parts;
    if (history.of(name).at(-1)?.id === id) return;
    const before = history.of(name).findLast(({ layers }) => layers.length > 0);
    const shown = image ? origins.atAGlance(image) : 'unknown';
    const delivered = (await cache.catalog.deliveries.all(id)).flatMap(rootsOf);
    const build = {
      ...compareWith(before, image?.diffIds ?? [], image ? await stepsOf(image) : []),
      ...{ id, time, delivered, content: hashName((image?.content ?? [id]).join()).slice(0, 16) },
      origin: image && shown === 'unknown' ? (await origins.of(image)).origin : shown,
      commit: (await commitInProvenance(cache, id)) ?? commitInLabels(image?.labels ?? {}),
    };
    history.moved(name, build);
  }
}
