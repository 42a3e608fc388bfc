import type { Digest } from '../../../base/oci/digest.js';

/** Blobs that must stay in the store, by who needs them. A blob is free once its last holder has let go. */
export class Holds<Holder> {
  private readonly byHolder = new Map<Holder, Set<Digest>>();
  private readonly counts = new Map<Digest, number>();

  has(digest: Digest): boolean {
    return this.counts.has(digest);
  }

  knows(holder: Holder): boolean {
    return this.byHolder.has(holder);
  }

  all(): Iterable<Digest> {
    return this.counts.keys();
  }

  add(holder: Holder, digests: Digest[]): void {
    const held = this.byHolder.get(holder) ?? new Set();
    this.byHolder.set(holder, held);
    for (const digest of digests)
      if (!held.has(digest) && held.add(digest)) this.counts.set(digest, (this.counts.get(digest) ?? 0) + 1);
  }

  release(holder: Holder): void {
    for (const digest of this.byHolder.get(holder) ?? []) {
      const left = this.counts.get(digest)! - 1;
      if (left > 0) this.counts.set(digest, left);
      else this.counts.delete(digest);
    }
    this.byHolder.delete(holder);
  }
}
