import { KeyedLock } from '../../base/async/keyed-lock.js';
import type { Context } from '../../base/context.js';
import { failWith } from '../../base/errors.js';
import { type Digest, shortDigest } from '../../base/oci/digest.js';
import { formatImageName, type ImageName, shorten } from '../../base/oci/reference.js';
import { type Build, earlierBuilds, undoCommand } from '../../content/store/history/builds.js';
import { digestsIn } from '../../content/store/image-store.js';
import type { Engine } from '../daemon/engine-api.js';
import type { LocalImage } from '../daemon/images/inspect.js';
import { likelySpellings, tagImage } from '../daemon/images/names.js';
import { pastEvents } from '../daemon/origins/events.js';
import { type HistoryParts, noHistory, whereKept, wholeImage } from './listing.js';
import { loadBuild, type LoadingParts } from './load-build.js';

export interface Undone {
  image: string;
  /** The numbers of the build that the tag had, and of the one that it has now. */
  from: number;
  to: number;
  id: Digest;
  /** Where the build was. */
  source: 'daemon' | 'store';
  /** The bytes that went from the store to the daemon. */
  sent: number;
}

interface Parts extends HistoryParts, LoadingParts, Pick<Context, 'activity' | 'log'> {}

function targetIn(name: string, builds: Build[], to?: number): Build {
  const current = builds.at(-1);
  if (!current) throw noHistory(name);
  const target = to ? builds.find(({ number }) => number === to) : earlierBuilds(builds)[0];
  if (target) return target;
  const lack = to ? `has no build ${to}` : `is at build ${current.number}, and none before that is known`;
  throw new Error(`${shorten(name)} ${lack}; see: autoregistry history ${shorten(name)}`);
}

const overtaken = (name: string): Error =>
  new Error(
    `${shorten(name)} got a new build meanwhile, and keeps it; to go back all the same, run undo again`,
  );

/** Gives a tag an earlier build in the daemon. All else follows from that, as after any `docker tag`. */
export class Undo {
  private readonly locks = new KeyedLock();

  constructor(private readonly parts: Parts) {}

  run(image: ImageName, to?: number): Promise<Undone> {
    return this.locks.run(formatImageName(image), () => this.undo(image, to));
  }

  private async undo(image: ImageName, to?: number): Promise<Undone> {
    const { daemon, history, recorder, activity, log } = this.parts;
    const name = formatImageName(image);
    const engine = await daemon.engine().catch(failWith('undo needs the Docker daemon'));
    // The tag is read first, so that any build which the history lacks shows as a move.
    const current = await daemon.images.find(engine, image);
    await recorder.catchUp(engine, name);
    const since = history.lastHeard(engine.address.url);
    const [target, from] = [targetIn(name, history.of(name), to), history.of(name).at(-1)!.number];
    const { id, source, sent } = await this.fetch(engine, name, target, current);
    const undone = { image: name, from, to: target.number, id, source, sent };
    if (current?.id === id && from === target.number) return undone;

    await recorder.inTurn(async () => {
      await this.retag(engine, image, id, { current, since });
      history.returned(name, target.number, id);
    });
    const text = `gave ${shorten(name)} its build ${target.number} (${shortDigest(id)}) again, from the ${source}, since you ran undo`;
    const undo = `to reverse that: ${undoCommand(name, from)}`;
    log.info({ event: 'undo', image: name, id, from, to: target.number, bytes: sent }, `${text}; ${undo}`);
    activity.acted({ cluster: 'Docker', text, undo, image: name, id });
    return undone;
  }

  /** Sees to it that the daemon has the build. */
  private async fetch(
    engine: Engine,
    name: string,
    build: Build,
    current?: LocalImage,
  ): Promise<Pick<Undone, 'id' | 'source' | 'sent'>> {
    const { store, storedBuilds } = this.parts;
    if (await wholeImage(engine, build.id)) return { id: build.id, source: 'daemon', sent: 0 };
    const stored = await storedBuilds.find(build);
    if (!stored) throw await this.gone(engine, name, build);
    const loaded = await store.holding((hold) => {
      hold.add(...digestsIn(stored.tree));
      return loadBuild(this.parts, stored, { engine, name, origin: build.origin, current }).catch(
        failWith(`the daemon did not take build ${build.number} back from the store`),
      );
    });
    return { ...loaded, source: 'store' };
  }

  private async gone(engine: Engine, name: string, build: Build): Promise<Error> {
    const text = `build ${build.number} of ${shorten(name)} is gone from the daemon, and is not in the store`;
    for (const other of earlierBuilds(this.parts.history.of(name), build))
      if ((await whereKept(this.parts, other, engine)).kept !== 'gone')
        return new Error(`${text}; for the nearest that is left, run: ${undoCommand(name, other.number)}`);
    return new Error(`${text}; no earlier one is left, so it has to be built again`);
  }

  /**
   * A daemon can't move a tag on a condition. So the tag is checked just before, and the events just after. A build
   * that came between the two is still there, with no name, and gets the tag back.
   */
  private async retag(
    engine: Engine,
    image: ImageName,
    id: Digest,
    { current, since }: { current?: LocalImage; since: number },
  ): Promise<void> {
    const name = formatImageName(image);
    const spelling = current?.name ?? likelySpellings(engine, image)[0]!;
    const now = await this.parts.daemon.images.find(engine, image);
    if (now?.id !== current?.id)
      throw now
        ? overtaken(name)
        : new Error(`${shorten(name)} was removed meanwhile; to go back all the same, run undo again`);
    await tagImage(engine, id, spelling);
    const moves = ((await pastEvents(engine)) ?? []).filter(
      (event) => event.action === 'tag' && event.time > since && event.names.includes(name),
    );
    const newer = moves.findLast((event) => event.id !== id && event.id !== current?.id);
    if (!newer?.id) return;
    if (newer !== moves.at(-1)) await tagImage(engine, newer.id, spelling);
    throw overtaken(name);
  }
}
