import { LRUCache } from 'lru-cache';
import { inTime } from '../../base/async/deadline.js';
import type { Context } from '../../base/context.js';
import { type Digest, shortDigest } from '../../base/oci/digest.js';
import { formatImageName, type ImageName, parseImageName } from '../../base/oci/reference.js';
import type { RepositoryView, RepositoryViews } from '../../content/repository-view.js';
import { digestsIn, type ImageStore } from '../../content/store/image-store.js';
import type { Turn } from '../../content/store/tag-records.js';
import { type LastBuild, notStored } from '../../content/supplier.js';
import type { Engine } from '../daemon/engine-api.js';
import { inspect } from '../daemon/images/inspect.js';
import { readNames } from '../daemon/images/names.js';
import type { ImageEvent } from '../daemon/origins/events.js';

/**
 * What a tag gives while the daemon can't be asked. The tag's record has the last build that was pulled. This adds
 * what is known beyond it: that the daemon has had a newer image since, or that the store is failing to show the record.
 */
export class LastBuilds {
  /** For each name that has had a build, the latest look at it. Only the record has the id of one from before the start. */
  private readonly seen = new LRUCache<string, { turn: number; id?: Digest; isGone?: boolean }>({
    max: 10_000,
  });

  constructor(
    private readonly views: Pick<RepositoryViews, 'forPull'>,
    private readonly store: ImageStore,
    private readonly context: Pick<Context, 'timeouts' | 'log'>,
  ) {}

  async load(): Promise<void> {
    for await (const { repository, tag, user, removed, copied } of this.store.catalog.tags.local.list())
      if (!user && !removed && !copied && !this.seen.has(`${repository}:${tag}`))
        this.seen.set(`${repository}:${tag}`, { turn: 0 });
  }

  /** The daemon had this image under the tag in that turn. Without an id, it had no build there. */
  saw({ number, key }: Turn, id?: Digest): void {
    const name = `${key.repository}:${key.tag}`;
    const before = this.seen.get(name);
    if (before ? before.turn < number : id) this.seen.set(name, { turn: number, id, isGone: !id });
  }

  async heard(engine: Engine, { action, id, subject, names }: ImageEvent): Promise<void> {
    if (action === 'create' || action === 'remove' || !(id ?? subject)) return;
    const image = action === 'tag' ? undefined : await inspect(engine, id ?? subject);
    const moved =
      names.length > 0
        ? names.map((name) => parseImageName(name)!)
        : image?.tags.flatMap((tag) => readNames(engine, tag));
    const imageId = id ?? image?.id;
    if (imageId) await Promise.all((moved ?? []).map((name) => this.moved(name, imageId, action === 'pull')));
  }

  private async moved(name: ImageName, id: Digest, isPulled: boolean): Promise<void> {
    const { repository, reference } = name;
    const catalog = this.views.forPull(repository)?.store.catalog;
    if (!catalog) return;
    this.saw(catalog.tagRecords.nextTurn(name), isPulled ? undefined : id);
    await catalog.tagRecords.moved(repository.name, reference, id, isPulled);
    const image = formatImageName(name);
    this.context.log.debug(
      { event: 'tag-moved', image, id },
      `the daemon has given ${image} to ${shortDigest(id)}`,
    );
  }

  /** A pull has just written the tag's record, and the daemon may have moved on while that build was delivered. */
  async recorded({ store }: RepositoryView, { key }: Turn): Promise<void> {
    const { id } = this.seen.get(`${key.repository}:${key.tag}`) ?? {};
    if (id) await store.catalog.tagRecords.moved(key.repository, key.tag, id);
  }

  async of(view: RepositoryView, tag: string): Promise<LastBuild | undefined> {
    const { store, repository } = view;
    const row = await store.catalog.tags.local.get(repository.name, tag);
    if (!row) return (await this.mayBeUnread(view, tag)) ? notStored() : undefined;
    const { id: newest = row.newer ?? row.imageId } = this.seen.get(`${repository.name}:${tag}`) ?? {};
    if (newest !== row.imageId && !row.removed) return { ...notStored(), time: row.time };
    const deliveries = row.imageId ? await store.catalog.deliveries.all(row.imageId) : [];
    const delivery = deliveries.find(({ digest }) => digest === row.digest);
    return { ...row, whole: delivery !== undefined && (await store.hasAll(digestsIn(delivery))) };
  }

  /** Whether the repository has had a local build. That need not have been pulled, if it is this tag's. */
  async everBuilt({ store, repository }: RepositoryView, tag: string): Promise<boolean> {
    const seen = this.seen.get(`${repository.name}:${tag}`);
    return Boolean(
      (seen && !seen.isGone) || (await store.catalog.builtRepositories.get(repository.name, '')),
    );
  }

  /** The cache looks empty when the store fails. For a tag that has had a build, that is no proof that it has no record. */
  private async mayBeUnread({ repository, store }: RepositoryView, reference: string): Promise<boolean> {
    const seen = this.seen.get(formatImageName({ repository, reference }));
    if (!seen || seen.isGone) return false;
    const reading = this.store.catalog.tags.local.get(repository.name, reference);
    return inTime(store.usable ? this.context.timeouts.storeAnswer : 0, reading).then(Boolean, () => true);
  }
}
