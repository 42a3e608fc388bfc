import { digestOf } from '../../../../dist/base/oci/digest.js';

const REMEMBERED_EVENTS = 4;

/** A daemon on the containerd store, with the registry and the store behind the proxy. */
export class SimulatedDaemon {
  /** By name: the image, and the move that brought it. */
  tags = new Map();
  /** Every move of a tag to other content, oldest first. */
  moves = [];
  lastSet = new Map();
  lastPulled = new Map();
  upstream = new Map();
  /** By name: the ids that its registry has ever had. */
  published = new Set();
  lastGiven = new Map();
  delivered = new Set();
  /** The names whose deliveries fail. */
  undeliverable = new Set();
  images = new Map();
  events = [];
  listener;

  constructor(world) {
    this.world = world;
  }

  /** The same content always has the same manifest, and each build of it a new index. */
  newImage(content) {
    const image = { content, id: digestOf(`index ${this.images.size}`), manifest: digestOf(content) };
    this.images.set(image.id, image);
    return image;
  }

  publish(name, image) {
    this.upstream.set(name, image);
    this.published.add(`${name} ${image.id}`);
  }

  /** `action` is `tag`, `load` or `pull`. */
  setTag(name, image, action) {
    const [before, by] = [this.tags.get(name), action === 'pull' ? 'pull' : 'user'];
    const isSame = before?.image.content === image.content;
    const move = isSame ? before.move : { name, content: image.content, time: Date.now() };
    if (!isSame) this.moves.push(move);
    move.byUser ||= by === 'user';
    this.lastSet.set(name, Date.now());
    const isNoOp = before?.image === image && action !== 'tag';
    if (!isNoOp) this.tags.set(name, { image, move, by });
    const event = {
      action,
      time: Date.now(),
      id: action === 'pull' ? undefined : image.id,
      names: action === 'load' ? [] : [name],
      mayMoveAny: action === 'load',
    };
    this.events = [...this.events.slice(1 - REMEMBERED_EVENTS), event];
    const isLost = !this.announce(event);
    // The event of a pull just before is then all that the proxy has to go by.
    if (isLost && !isNoOp && Date.now() - this.lastPulled.get(name) < 2000) this.tags.get(name).by = 'pull';
    if (action === 'pull') this.lastPulled.set(name, Date.now());
  }

  remove(name) {
    const held = this.tags.get(name);
    if (!held) return;
    this.tags.delete(name);
    this.moves.push({ name, time: Date.now() });
    this.announce({ action: 'remove', id: held.image.id, names: [] });
  }

  /** An event may be lost, late, or come twice. False if it is lost. */
  announce(event) {
    const { chance, between } = this.world;
    if (chance(0.1)) return false;
    const { listener } = this;
    for (const delay of [between(0, 40), ...(chance(0.2) ? [between(0, 30_000)] : [])])
      setTimeout(() => listener === this.listener && listener?.(event), delay);
    return true;
  }

  /** What a pull would get, were the proxy running and all well. */
  supply(name) {
    return this.tags.get(name)?.image ?? this.upstream.get(name) ?? this.lastGiven.get(name);
  }

  /** A pull through the proxy. The daemon is asked first, and the delivery then takes its time. */
  async pull(name) {
    const [image, isHeld] = [this.supply(name), this.tags.has(name)];
    if (!this.listener || !image) throw new Error('no such image');
    if (!isHeld || this.delivered.has(image.id)) return image;
    await this.world.sleep(this.world.chance(0.1) ? 20_000 : 150);
    if (this.undeliverable.has(name)) throw new Error('daemon push failed');
    this.delivered.add(image.id);
    this.world.proxy?.history.delivered(image.id, [image.id]);
    this.lastGiven.set(name, image);
    return image;
  }

  /** As `HistoryRecorder` does after an event. */
  record(history) {
    for (const [name, { image, by }] of this.tags) {
      const { id, content } = image;
      if (history.of(name).at(-1)?.id === id || (by === 'pull' && history.of(name).length === 0)) continue;
      const origin = content.startsWith('release') ? 'pulled' : 'built';
      const delivered = this.delivered.has(id) ? [id] : [];
      history.moved(name, { id, content, origin, delivered, time: Date.now(), layers: [], steps: [] });
    }
  }

  read(name) {
    const held = this.tags.get(name);
    const move = held?.move ?? this.moves.findLast((other) => other.name === name);
    if (move) move.readAt ??= Date.now();
    return held?.image;
  }

  /** As `CurrentBuilds` is to the real daemon. */
  source(call) {
    return {
      ids: call(() => new Map([...this.tags.keys()].map((name) => [name, this.read(name).id]))),
      idOf: call((name) => this.read(name)?.id),
      namesOf: call((id) => [...this.tags].flatMap(([name, { image }]) => (image.id === id ? name : []))),
      pastEvents: call(() => this.events),
      find: call((name) => {
        const image = this.read(name);
        return (
          image && {
            id: image.id,
            digests: [image.id, image.manifest],
            content: [image.manifest],
            tagged: this.tags.get(name).move.time,
            showsNoPull: !this.published.has(`${name} ${image.id}`),
            delivered: this.delivered.has(image.id),
            publishes: false,
          }
        );
      }),
      fallback: call((name) => {
        // A laptop does not know what the gateway gives for a tag that it lacks.
        const image = this.tags.has(name) || this.world.isShared ? undefined : this.supply(name);
        return image && [image.id, image.manifest];
      }),
      deliver: call((name) => this.pull(name)),
      partsOf: call((digest) => (this.images.has(digest) ? [digest, this.images.get(digest).manifest] : [])),
    };
  }
}
