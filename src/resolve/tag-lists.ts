import type { RepositoryView } from './answer.js';
import type { DaemonFacts, Verdict } from './facts.js';
import { type FactSources, Inquiry } from './inquiry.js';

/** Lists the tags that a pull would be given, by putting each to the decision. */
export class TagLists {
  constructor(private readonly sources: FactSources) {}

  /** The tags that the daemon or the store can add to upstream's own. `upstream` is its verdict on each of them. */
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
      const inquiry = new Inquiry(this.sources, view, tag, held.has(tag) ? has : daemon);
      inquiry.facts.upstream = upstream;
      if ((await inquiry.decide()).source !== 'none') listed.push(tag);
    }
    return listed;
  }
}
