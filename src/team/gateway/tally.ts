import type { Digest } from '../../base/oci/digest.js';
import { type BuildContents, contentOfBuilds } from '../../content/store/rows.js';

export type Builds = (BuildContents | undefined)[];

/** The content of some builds. A layer that several share counts once. */
export class Tally {
  bytes = 0;
  private readonly entries = new Map<Digest, { count: number; size: number }>();

  /** How many of the builds have it. */
  countOf(digest: Digest): number {
    return this.entries.get(digest)?.count ?? 0;
  }

  add(builds: Builds): this {
    for (const { digest, size } of contentOfBuilds(...builds)) {
      const { count, size: counted } = this.entries.get(digest) ?? { count: 0, size: 0 };
      // A size is only a manifest's word until the blob arrives, so the largest counts.
      this.bytes += Math.max(0, size - counted);
      this.entries.set(digest, { count: count + 1, size: Math.max(size, counted) });
    }
    return this;
  }

  remove(builds: Builds): void {
    for (const { digest } of contentOfBuilds(...builds)) {
      const entry = this.entries.get(digest);
      if (entry && --entry.count === 0 && this.entries.delete(digest)) this.bytes -= entry.size;
    }
  }

  /** What `bytes` would be with this build added. */
  bytesWith({ content }: BuildContents): number {
    const more = content.map(({ digest, size }) => Math.max(0, size - (this.entries.get(digest)?.size ?? 0)));
    return more.reduce((sum, bytes) => sum + bytes, this.bytes);
  }
}
