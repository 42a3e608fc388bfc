import type { RepositoryView } from '../content/repository-view.js';
import type { Verdict } from '../content/upstream/verdict.js';
import type { DaemonFacts } from './facts.js';
import { type FactSources, TagLookup } from './tag-lookup.js';

/** Lists the tags that a pull would succeed for, by calling `decide` for each. */
export class TagLists {
  constructor(private readonly sources: FactSources) {}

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
    const [daemon, ...rows] = await Promise.all([
      this.sources.local.tagsIn(view),
      ...tables.map((table) => table.all(repository.name)),
    ]);
    const held = new Set(daemon.state === 'lacks' ? daemon.tags : []);
    const has: DaemonFacts = {
      state: 'has',
      image: { origin: 'unknown', foreign: false, deliverable: true },
    };
    const listed: string[] = [];
    for (const tag of new Set([...held, ...rows.flat().map((row) => row.tag)])) {
      const lookup = new TagLookup(this.sources, view, tag, held.has(tag) ? has : daemon);
      lookup.facts.upstream = upstream;
      if ((await lookup.decide()).source !== 'none') listed.push(tag);
    }
    return listed;
  }
}
