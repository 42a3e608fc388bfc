import { setActiveTimeout } from '../../../base/async/deadline.js';
import { ReadWriteLock } from '../../../base/async/read-write-lock.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { NodeImages, NodeListing } from '../../nodes/images.js';
import type { NodeSnapshot, Tick } from '../snapshot.js';
import { nextTick } from './tick.js';

export interface ObservedNode {
  id: string;
  name: string;
  routes: (registry: string) => boolean;
  images: Pick<NodeImages, 'canDrop' | 'list' | 'manifest' | 'targetOf' | 'drop' | 'tag' | 'pull'>;
}

/**
 * Keeps the list of one node's images. Our own changes to them go through here, so that the list shows them at once.
 */
export class NodeObserver {
  private listing?: NodeListing;
  private readAt: Tick = 0;
  private unresponsive = false;
  /** A listing never runs beside a drop, since it could put the dropped tag back into the list. */
  private readonly lock = new ReadWriteLock();

  constructor(
    public node: ObservedNode,
    private readonly changed: () => void,
    private readonly timeouts: Timeouts,
  ) {}

  get snapshot(): NodeSnapshot {
    const { node, listing, readAt, unresponsive } = this;
    return {
      name: node.name,
      routes: node.routes,
      canDrop: node.images.canDrop,
      listing,
      readAt,
      unresponsive,
    };
  }

  read(): Promise<void> {
    return this.lock.exclusive(async () => {
      const started = nextTick();
      this.listing = await this.timed(this.node.images.list());
      this.readAt = started;
    });
  }

  drop(name: string): Promise<void> {
    return this.lock.shared(async () => {
      const held = this.listing?.tags.get(name);
      if (held) await this.timed(this.node.images.drop(held));
      this.listing?.tags.delete(name);
    });
  }

  async pull(name: string): Promise<void> {
    await this.node.images.pull(name, this.listing?.tags.get(name));
    await this.read();
  }

  async tag(source: string, name: string): Promise<void> {
    await this.node.images.tag(source, name);
    await this.read();
  }

  private async timed<T>(call: Promise<T>): Promise<T> {
    const slow = setActiveTimeout(() => {
      this.unresponsive = true;
      this.changed();
    }, this.timeouts.nodeListing);
    try {
      const answer = await call;
      this.unresponsive = false;
      return answer;
    } catch (error) {
      this.unresponsive = true;
      throw error;
    } finally {
      clearInterval(slow);
    }
  }
}
