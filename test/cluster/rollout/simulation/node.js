/** A node's containerd, which can be frozen. */
export class SimulatedNode {
  /** By name: the image, and whether it was imported. */
  tags = new Map();
  /** By id: the names under which it was pulled, which stay when their tags move on. */
  pulled = new Map();
  pulls = new Set();
  frozen = false;
  /** When it was last frozen. */
  frozenAt = -Infinity;

  constructor(name, world) {
    Object.assign(this, { name, world });
  }

  setFrozen(frozen) {
    if (frozen || this.frozen) this.frozenAt = Date.now();
    this.frozen = frozen;
  }

  async answer() {
    await this.world.sleep(this.frozen ? 5000 : this.world.between(30, 150));
    if (this.frozen) throw new Error(`${this.name}: context deadline exceeded`);
  }

  /** A kubelet pulls one image at a time. On a local cluster the proxy pulls beside it, so there they overlap. */
  pull(name) {
    if (!this.world.isShared) return this.pullNow(name);
    const next = () => this.pullNow(name);
    return (this.lastPull = (this.lastPull ?? Promise.resolve()).then(next, next));
  }

  /** The tag is written at the end, with what it resolved to at the start. */
  async pullNow(name) {
    const lease = { start: Math.floor(Date.now() / 1000) * 1000 };
    this.pulls.add(lease);
    try {
      const image = await this.world.daemon.pull(name);
      await this.world.sleep(this.world.between(50, 1500));
      this.tags.set(name, { image, byHand: this.tags.get(name)?.byHand ?? false });
      this.pulled.set(image.id, [...new Set([...(this.pulled.get(image.id) ?? []), name])]);
      return image;
    } finally {
      this.pulls.delete(lease);
    }
  }

  /** As `NodeImages` is to a real node. */
  images(call) {
    const onNode = (work) => call(async (...args) => (await this.answer(), work(...args)));
    const listed = ([text, { image, byHand }]) => [
      text,
      { text, digests: [image.id], byHand, pinned: false },
    ];
    return {
      canDrop: true,
      list: onNode(() => ({
        tags: new Map([...this.tags].map(listed)),
        pulled: new Map(
          [...this.pulled].map(([id, names]) => [id, names.map((name) => name.replace(/:\w+$/, `@${id}`))]),
        ),
        pulls: [...this.pulls].map(({ start }) => start),
      })),
      manifest: onNode(() => undefined),
      targetOf: onNode(() => undefined),
      drop: onNode(({ text }) => {
        this.world.rules.drop(this, text);
        this.tags.delete(text);
      }),
      remove: onNode((id) => {
        if (!this.pulled.has(id) || [...this.tags.values()].some(({ image }) => image.id === id))
          return false;
        this.world.rules.remove(this, this.world.daemon.images.get(id));
        return this.pulled.delete(id);
      }),
      pull: onNode((name) => this.pull(name)),
      tag: onNode((source, name) => {
        const id = source.split('@')[1];
        this.world.rules.require(
          !this.world.rules.wasRemoved(this, id),
          `${name} can't be put back on ${this.name}`,
        );
        this.tags.set(name, { image: this.world.daemon.images.get(id), byHand: false });
      }),
    };
  }
}
