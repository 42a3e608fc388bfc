import { setActiveTimeout } from '../../../base/async/deadline.js';
import { ReadWriteLock } from '../../../base/async/read-write-lock.js';
import type { Digest } from '../../../base/oci/digest.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { NodeImages, NodeListing } from '../../nodes/images.js';
import type { NodeSnapshot, Tick } from '../snapshot.js';
import { nextTick } from './tick.js';

export interface ObservedNode {
  id: string;
  name: string;
  addresses: string[];
  routes: (registry: string) => boolean;
  /** That of its hosts.toml files, as they were last wired. */
  hostsChecksum?: string;
  mendWiring(): Promise<void>;
  images: Pick<NodeImages, 'canDrop' | 'list' | 'manifest' | 'targetOf' | 'drop' | 'remove' | 'tag' | 'pull'>;
}

/**
 * Keeps the list of one node's images. Our own changes to them go through here, so that the list shows them at once.
 */
export class NodeObserver {
  private listing?: NodeListing;
  private readAt: Tick = 0;
  /** A listing from before this is out of date. */
  private rewiredAt: Tick = 0;
  private unresponsive = false;
  private readonly pulling = new Set<string>();
  /** A listing never runs beside a drop, since it could put the dropped tag back into the list. */
  private readonly lock = new ReadWriteLock();

  constructor(
    public node: ObservedNode,
    private readonly changed: () => void,
    private readonly timeouts: Timeouts,
  ) {}

  /** Until it was wired again, the node may have pulled other images. */
  rewired(node: ObservedNode): this {
    [this.node, this.rewiredAt] = [node, nextTick()];
    return this;
  }

  get snapshot(): NodeSnapshot {
    const { node, listing, readAt, unresponsive } = this;
    return {
      name: node.name,
      addresses: node.addresses,
      routes: node.routes,
      canDrop: node.images.canDrop,
      listing,
      readAt: readAt > this.rewiredAt ? readAt : 0,
      unresponsive,
      pulling: this.pulling,
    };
  }

  read(): Promise<void> {
    return this.lock.exclusive(async () => {
      const started = nextTick();
      const listing = await this.timed(this.node.images.list());
      // A tag must not be dropped from a node that would then pull it from somewhere else.
      if (listing.hostsChecksum && listing.hostsChecksum !== this.node.hostsChecksum)
        await this.node.mendWiring();
      else [this.listing, this.readAt] = [listing, started];
    });
  }

  drop(name: string): Promise<void> {
    return this.lock.shared(async () => {
      const held = this.listing?.tags.get(name);
      if (held) await this.timed(this.node.images.drop(held));
      this.listing?.tags.delete(name);
    });
  }

  remove(digest: Digest): Promise<boolean> {
    return this.lock.shared(async () => {
      const names = this.listing?.pulled?.get(digest);
      const isRemoved = names !== undefined && (await this.node.images.remove(digest, names));
      this.listing?.pulled?.delete(digest);
      return isRemoved;
    });
  }

  async pull(name: string): Promise<void> {
    this.pulling.add(name);
    try {
      await this.node.images.pull(name, this.listing?.tags.get(name));
      await this.read();
    } finally {
      this.pulling.delete(name);
    }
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
