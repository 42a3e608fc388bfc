import type { RepositoryView } from '../content/repository-view.js';
import type { Holding } from '../content/supplier.js';
import type { Verdict } from '../content/upstream/verdict.js';
import type { DaemonSuppliers } from '../docker/supply/daemon-suppliers.js';
import type { TagResolver } from './tag-resolver.js';

/** A tag in the daemon's list is taken to have a sound image, since an inspection of each would take too long. */
const LISTED: Holding = {
  state: 'has',
  build: { origin: 'unknown', deliverable: true, deliver: () => Promise.resolve(undefined) },
};

/** Lists the tags that a pull would succeed for, by calling `decide` for each. */
export class TagLists {
  constructor(
    private readonly tags: TagResolver,
    private readonly daemon: DaemonSuppliers,
  ) {}

  /**
   * The tags that the daemon or the store can add to upstream's list. `upstream` is taken as upstream's verdict on
   * each of them.
   */
  async beyondUpstream(view: RepositoryView, upstream: Verdict): Promise<string[]> {
    const { repository, store, remote } = view;
    const { tags } = store.catalog;
    const tables = [
      tags.local,
      ...(!remote ? [tags.pushed] : view.registry.keepDeleted ? [tags.cache, tags.private] : []),
    ];
    const [{ tags: names, others }, ...rows] = await Promise.all([
      this.daemon.tagsIn(view),
      ...tables.map((table) => table.all(repository.name)),
    ]);
    const held = new Set(names);
    const listed: string[] = [];
    for (const tag of new Set([...held, ...rows.flat().map((row) => row.tag)])) {
      const lookup = await this.tags.lookUp(view, tag, { known: held.has(tag) ? LISTED : others });
      lookup.facts.upstream = upstream;
      if ((await lookup.decide()).source !== 'none') listed.push(tag);
    }
    return listed;
  }
}
