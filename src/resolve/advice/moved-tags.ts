import { LRUCache } from 'lru-cache';
import type { Digest } from '../../base/oci/digest.js';
import { formatImageName, type ImageName } from '../../base/oci/reference.js';
import type { Notices } from '../../base/status/notices.js';
import type { RepositoryView } from '../../content/repository-view.js';
import type { Build, BuildDetails } from '../../content/supplier.js';
import type { UpstreamRepository } from '../../content/upstream/repository.js';
import type { Daemon } from '../../docker/daemon/daemon.js';

const CHECK_EVERY = 60 * 60 * 1000;

/** Whether the daemon's image came from upstream, and upstream's tag now names another. */
export async function hasMoved(
  remote: UpstreamRepository,
  tag: string,
  { id, repoDigests: digests, showsPull }: BuildDetails,
): Promise<boolean> {
  const theirs = digests.length > 0 ? await remote.locate(tag) : undefined;
  if (!theirs || theirs.digest === id || digests.includes(theirs.digest)) return false;
  // Other stores than the classic one give every image a digest, builds too. There, the image came from upstream
  // only if upstream has that digest.
  if (showsPull) return true;
  return (await Promise.all(digests.map((digest) => remote.locate(digest)))).some(Boolean);
}

export const movedNotice = (name: string): string =>
  `upstream has a newer ${name} than the one the daemon pulled, which pods get; to update it: docker pull ${name}`;

/**
 * Raises a notice when upstream has a newer image for a tag that the daemon pulled. The check runs after the pull,
 * which never waits for it.
 */
export class MovedTags {
  private readonly checked = new LRUCache<string, Digest>({ max: 10_000, ttl: CHECK_EVERY });
  private readonly noticed = new LRUCache<string, ImageName & { id: Digest }>({ max: 100 });

  constructor(
    private readonly notices: Notices,
    private readonly daemon: Daemon,
  ) {}

  async check({ remote, repository }: RepositoryView, tag: string, { details }: Build): Promise<void> {
    const name = formatImageName({ repository, reference: tag });
    if (!remote || !details || this.checked.get(name) === details.id) return;
    this.checked.set(name, details.id);
    if (!(await hasMoved(remote, tag, details).catch(() => false)))
      return this.notices.clear(`moved ${name}`);
    this.noticed.set(name, { repository, reference: tag, id: details.id });
    this.notices.raise(`moved ${name}`, movedNotice(name), name);
  }

  /** Clears the notices of tags that have another image in the daemon now. */
  async imagesChanged(): Promise<void> {
    for (const [name, noticed] of [...this.noticed]) {
      const answer = await this.daemon.ask(noticed);
      if (answer.state === 'has' ? answer.image.id === noticed.id : answer.state !== 'lacks') continue;
      this.noticed.delete(name);
      this.notices.clear(`moved ${name}`);
    }
  }
}
