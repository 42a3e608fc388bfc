import { LRUCache } from 'lru-cache';
import { KeyedLock } from '../../base/async/keyed-lock.js';
import type { Context } from '../../base/context.js';
import { limits } from '../../base/limits.js';
import { shortDigest } from '../../base/oci/digest.js';
import { formatImageName, type ImageName, parseImageName } from '../../base/oci/reference.js';
import type { Settings } from '../../base/settings/settings.js';
import { formatBytes } from '../../base/status/format.js';
import { logStoreFailure } from '../../base/status/log.js';
import type { Catalog } from '../../content/store/catalog.js';
import type { GarbageCollector } from '../../content/store/cleanup/garbage-collector.js';
import type { ImageStore } from '../../content/store/image-store.js';
import {
  type BuildContents,
  contentOfBuilds,
  type LaptopTagRow,
  type ReplacedBuildRow,
} from '../../content/store/rows.js';
import { type Turn, UNDELIVERED } from '../../content/store/tag-records.js';
import type { LastBuild } from '../../content/supplier.js';
import { sizeOfBuilds, surplusOf } from './quota.js';

interface Parts extends Pick<Context, 'activity' | 'log'> {
  settings: Pick<Settings, 'access'>;
  store: ImageStore;
  collector: GarbageCollector;
}

/** An image name, with the user who owns it. */
export interface OwnedName extends ImageName {
  user: string;
  image: string;
}

export const ownedName = (user: string, name: ImageName): OwnedName => ({
  ...name,
  user,
  image: formatImageName(name),
});

const buildsIn = (rows: LaptopTagRow[]): (BuildContents | undefined)[] =>
  rows.flatMap(({ current, incoming }) => [current, incoming]);

/**
 * The records of laptops' builds, and each user's quota. `laptopTags` says what is stored, and `tags.local` what a tag
 * resolves to. The second changes in memory even on a full disk, so an outdated build is never served for want of space.
 */
export class Ledger {
  /** A user's records change one at a time, or two builds could each fit the quota alone. */
  private readonly locks = new KeyedLock();
  /** Each user's replaced builds, which are too many to read for every build. */
  private readonly replaced = new LRUCache<string, ReplacedBuildRow[]>({ max: 100, ttl: 10 * 60_000 });

  constructor(private readonly parts: Parts) {}

  private get catalog(): Catalog {
    return this.parts.store.catalog;
  }

  /** What the laptop last had for a tag, as `decide` needs it. */
  async lastBuild({
    user,
    image,
    repository,
    reference,
  }: OwnedName): Promise<(LastBuild & { build?: BuildContents }) | undefined> {
    const [tag, row] = await Promise.all([
      this.catalog.tags.local.get(repository.name, reference),
      this.catalog.laptopTags.get(user, image),
    ]);
    if (tag?.user !== user) return row?.current && { digest: UNDELIVERED, time: Date.now(), whole: false };
    const build =
      row?.current?.digest === tag.digest
        ? row.current
        : (await this.catalog.replacedBuilds.get(user, `${image}@${tag.digest}`))?.build;
    return { ...tag, build, whole: build !== undefined && (await this.isStored(build)) };
  }

  private isStored({ content }: BuildContents): Promise<boolean> {
    return this.parts.store.hasAll(content.map(({ digest }) => digest));
  }

  async namesOf(user: string): Promise<string[]> {
    return (await this.catalog.laptopTags.all(user)).map(({ image }) => image);
  }

  /** Gives the laptop's image if that is stored. Otherwise it counts as announced. */
  laptopHas(name: OwnedName, turn: Turn, id: string): Promise<BuildContents | undefined> {
    const { tagRecords } = this.catalog;
    return this.locks.run(name.user, async () => {
      const { current } = await this.rowOf(name);
      const stored = current?.id === id && (await this.isStored(current)) ? current : undefined;
      await (stored ? tagRecords.arrived(turn, { digest: stored.digest }) : tagRecords.announced(turn));
      return stored;
    });
  }

  /** The laptop's image will not come. What has arrived of it stays as a replaced build does. */
  refuse(name: OwnedName, turn: Turn, problem: string): Promise<void> {
    return this.locks.run(name.user, async () => {
      if (!(await this.catalog.tagRecords.failed(turn, { problem }))) return;
      const row = await this.rowOf(name);
      if (row.incoming) await this.replace(row, { current: row.current });
    });
  }

  /** The tag has no current build any more. Its last one stands in where upstream lacks the tag. */
  laptopLacks(name: OwnedName, turn: Turn): Promise<void> {
    const { tags, tagRecords } = this.catalog;
    return this.locks.run(name.user, async () => {
      const [row, tag] = await Promise.all([
        this.rowOf(name),
        tags.local.get(name.repository.name, name.reference),
      ]);
      if (tag?.user === name.user && !tag.removed) await tagRecords.removed(turn, row.current?.digest);
      if (row.current ?? row.incoming) await this.replace(row, {});
    });
  }

  /** Makes room for a build and protects it from eviction, or throws if it is over the quota. */
  admit(name: OwnedName, build: BuildContents, signal: AbortSignal): Promise<void> {
    return this.locks.run(name.user, async () => {
      signal.throwIfAborted();
      const { user, image } = name;
      const { buildQuota } = this.parts.settings.access;
      const others = (await this.catalog.laptopTags.all(user)).filter((row) => row.image !== image);
      // The build that this one replaces does not count, or no tag could take more than half of the quota.
      const size = sizeOfBuilds([...buildsIn(others), build]);
      if (size > buildQuota)
        throw new Error(
          `${user}'s current builds would take ${formatBytes(size)}, over the quota of ${formatBytes(buildQuota)}; remove some with docker rmi, or raise access.buildQuota`,
        );
      if (others.length >= limits.namesPerLaptop)
        throw new Error(`${user} has builds under ${others.length} names; remove some with docker rmi`);
      const row = await this.rowOf(name);
      await this.replace(row, { current: row.current, incoming: build });
    });
  }

  /** Makes a build that has arrived whole the tag's current one. */
  commit(name: OwnedName, turn: Turn, build: BuildContents, signal: AbortSignal): Promise<void> {
    return this.locks.run(name.user, async () => {
      signal.throwIfAborted();
      await this.replace(await this.rowOf(name), { current: build });
      await this.catalog.tagRecords.arrived(turn, { digest: build.digest });
    });
  }

  /** Drops old replaced builds. A build whose name is no longer its user's counts as replaced from now on. */
  async sweep(ownerOf: (image: ImageName) => string | undefined): Promise<void> {
    for (const { user, image } of await this.catalog.laptopTags.all()) {
      const name = ownedName(user, parseImageName(image)!);
      if (ownerOf(name) !== user)
        await this.locks.run(user, async () => this.replace(await this.rowOf(name), {}));
    }
    const users = new Set<string>();
    for (const table of [this.catalog.laptopTags, this.catalog.replacedBuilds])
      for await (const { user } of table.list()) users.add(user);
    for (const user of users) await this.locks.run(user, () => (this.reread(user), this.trim(user)));
  }

  /** Another replica may have changed the user's records. */
  reread(user: string): void {
    this.replaced.delete(user);
  }

  private async rowOf({ user, image }: OwnedName): Promise<LaptopTagRow> {
    return (await this.catalog.laptopTags.get(user, image)) ?? { user, image };
  }

  /** Gives a tag other builds. Those that it had become replaced ones. */
  private async replace(
    before: LaptopTagRow,
    builds: Pick<LaptopTagRow, 'current' | 'incoming'>,
  ): Promise<void> {
    const { store } = this.parts;
    const { user, image } = before;
    const kept = buildsIn([{ user, image, ...builds }]).flatMap((build) => build?.digest ?? []);
    const replaced = await this.replacedOf(user);
    for (const build of buildsIn([before])) {
      if (!build || kept.includes(build.digest)) continue;
      const row = { user, image, build, time: Date.now() };
      await this.catalog.replacedBuilds.put(row);
      const earlier = replaced.findIndex(
        (other) => other.image === image && other.build.digest === build.digest,
      );
      replaced.splice(earlier, earlier < 0 ? 0 : 1, row);
    }
    await store.pushes.shared(async () => {
      if (kept.length === 0) return this.catalog.laptopTags.drop(before);
      for (const { digest } of contentOfBuilds(builds.current, builds.incoming)) store.evictor?.pin(digest);
      await this.catalog.laptopTags.put({ user, image, ...builds });
    });
    await this.trim(user);
  }

  private async replacedOf(user: string): Promise<ReplacedBuildRow[]> {
    const rows = this.replaced.get(user) ?? (await this.catalog.replacedBuilds.all(user));
    this.replaced.set(user, rows, { noUpdateTTL: true });
    return rows;
  }

  private async trim(user: string): Promise<void> {
    const { settings, store, collector, activity, log } = this.parts;
    const [tags, replaced] = await Promise.all([this.catalog.laptopTags.all(user), this.replacedOf(user)]);
    const surplus = surplusOf(replaced, buildsIn(tags), settings.access.buildQuota, Date.now());
    for (const row of surplus) {
      await this.catalog.replacedBuilds.drop(row);
      replaced.splice(replaced.indexOf(row), 1);
      activity.laptops.builds.add('dropped');
      const [{ image }, { digest }] = [row, row.build];
      log.info(
        { event: 'build', result: 'dropped', user, image, digest },
        `dropped a replaced build of ${image} (${shortDigest(digest)}, by ${user})`,
      );
    }
    activity.laptops.storedBytes.set(
      user,
      sizeOfBuilds([...buildsIn(tags), ...replaced.map(({ build }) => build)]),
    );

    const content = new Set(
      contentOfBuilds(...surplus.map(({ build }) => build)).map(({ digest }) => digest),
    );
    if (content.size > 0 && store.evictor)
      collector.collectReleased(content).catch(logStoreFailure(log, 'cannot sweep the store'));
  }
}
