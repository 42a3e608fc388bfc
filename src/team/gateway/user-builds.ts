import { limits } from '../../base/limits.js';
import type { Digest } from '../../base/oci/digest.js';
import {
  type BuildContents,
  keyOfReplaced,
  type LaptopTagRow,
  type ReplacedBuildRow,
} from '../../content/store/rows.js';
import { type Builds, Tally } from './tally.js';

const KEEP_REPLACED = 14 * 24 * 60 * 60 * 1000;

export const buildsIn = (row?: Pick<LaptopTagRow, 'current' | 'incoming'>): Builds => [
  row?.current,
  row?.incoming,
];

/** One user's rows in memory, with running totals, so that a build need not read or add up the others. */
export class UserBuilds {
  readonly tags = new Map<string, LaptopTagRow>();
  /** Oldest first. */
  readonly replaced = new Map<string, ReplacedBuildRow>();
  /** The builds in `tags`. */
  readonly kept = new Tally();
  /** Those and the replaced ones. */
  readonly all = new Tally();

  constructor(
    readonly user: string,
    tags: LaptopTagRow[],
    replaced: ReplacedBuildRow[],
  ) {
    for (const row of tags) this.setTag(row);
    for (const row of replaced.toSorted((a, b) => a.time - b.time)) this.addReplaced(row);
  }

  setTag(row: LaptopTagRow): void {
    for (const tally of [this.kept, this.all]) {
      tally.remove(buildsIn(this.tags.get(row.image)));
      tally.add(buildsIn(row));
    }
    if (row.current ?? row.incoming) this.tags.set(row.image, row);
    else this.tags.delete(row.image);
  }

  addReplaced(row: ReplacedBuildRow): void {
    this.dropReplaced(row);
    this.replaced.set(keyOfReplaced(row), row);
    this.all.add([row.build]);
  }

  dropReplaced(row: ReplacedBuildRow): void {
    this.all.remove([this.replaced.get(keyOfReplaced(row))?.build]);
    this.replaced.delete(keyOfReplaced(row));
  }

  /** The oldest replaced build, if it has to go: for its age, for the quota, or for their number. */
  surplus(quota: number, now: number): ReplacedBuildRow | undefined {
    const [oldest] = this.replaced.values();
    const isFull = this.all.bytes > quota || this.replaced.size > limits.replacedBuildsPerUser;
    return oldest && (isFull || oldest.time < now - KEEP_REPLACED) ? oldest : undefined;
  }

  /** The builds under those names that `matches`, whether current, on their way, or replaced. */
  builds(matches: (image: string) => boolean = () => true): Builds {
    return [
      ...[...this.tags.values()].flatMap((row) => (matches(row.image) ? buildsIn(row) : [])),
      ...[...this.replaced.values()].flatMap((row) => (matches(row.image) ? row.build : [])),
    ];
  }

  /** Whether another of the user's builds in the same repository has this part of a replaced one. */
  hasElsewhere({ image }: ReplacedBuildRow, digest: Digest): boolean {
    const repositoryOf = (name: string): string => name.slice(0, name.lastIndexOf(':'));
    const has = (other?: BuildContents): boolean =>
      Boolean(other?.content.some((part) => part.digest === digest));
    return (
      this.all.countOf(digest) > 1 &&
      this.builds((other) => repositoryOf(other) === repositoryOf(image)).filter(has).length > 1
    );
  }
}
