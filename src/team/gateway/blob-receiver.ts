import { LRUCache } from 'lru-cache';
import { KeyedLock } from '../../base/async/keyed-lock.js';
import type { Digest } from '../../base/oci/digest.js';
import type { Activity } from '../../base/status/activity.js';
import type { StagedBlob } from '../../content/store/disk/staged-blob.js';
import type { ImageStore } from '../../content/store/image-store.js';
import type { BuildContents } from '../../content/store/rows.js';
import { type LaptopClient, LinkLost } from './laptop-client.js';
import type { Accounts, OwnedName } from './owners.js';

type BlobEntry = BuildContents['content'][number];

/** How long the first part of a blob waits for its laptop to come back with the rest. */
const KEEP_PARTIAL = 24 * 60 * 60 * 1000;

/** Brings the blobs of laptops' builds into the store. A transfer that breaks off goes on where it stopped. */
export class BlobReceiver {
  private readonly locks = new KeyedLock();
  /** By user and digest. */
  private readonly partials = new LRUCache<string, { name: OwnedName; digest: Digest; staged: StagedBlob }>({
    max: 256,
    ttl: KEEP_PARTIAL,
    ttlAutopurge: true,
    dispose: ({ staged }) => void (this.inUse.has(staged) || staged.close()),
  });
  private readonly inUse = new Set<StagedBlob>();

  constructor(
    private readonly store: ImageStore,
    private readonly accounts: Accounts,
    private readonly activity: Activity,
  ) {}

  /**
   * The bytes of a blob that have to travel. Naming a digest proves nothing, so a stored blob counts only if the user
   * could read it here anyway.
   */
  async lacking(name: OwnedName, blob: BlobEntry): Promise<number | undefined> {
    const isHere =
      (await this.mayRead(name, blob.digest)) && (await this.store.sizeOf(blob.digest)) === blob.size;
    return isHere
      ? undefined
      : blob.size - (this.partials.get(`${name.user} ${blob.digest}`)?.staged.size ?? 0);
  }

  private async mayRead({ user, repository }: OwnedName, digest: Digest): Promise<boolean> {
    const { store } = this;
    const { sentBlobs, sharedBlobs } = store.catalog;
    const [rules, sent] = [this.accounts.rulesOf(user), await sentBlobs.get('', digest)];
    if (sent?.user === user || (!rules && (await sharedBlobs.get('', digest)))) return true;
    for (const partition of ['cache', 'pushed', 'local'] as const)
      if (await store.linksBlob(repository, digest, partition)) return true;
    return (
      sent !== undefined &&
      rules?.(sent.repository) !== false &&
      store.buildLinks.hasBlob(sent.repository, digest)
    );
  }

  /** Stores the blob unless it is here. It can't be read until its build has arrived whole. */
  receive(name: OwnedName, blob: BlobEntry, laptop: LaptopClient, signal: AbortSignal): Promise<void> {
    const [{ store }, { user, repository }, { digest }] = [this, name, blob];
    const { sentBlobs } = store.catalog;
    return this.locks.run(`${user} ${digest}`, async () => {
      if ((await this.lacking(name, blob)) === undefined) return;
      const sent = await sentBlobs.get('', digest);
      const wasStored = store.evictor && (sent ? sent.wasStored : await store.has(digest));
      await this.transfer(name, blob, laptop, signal);
      await sentBlobs.put({ repository: repository.name, digest, user, ...(wasStored && { wasStored }) });
    });
  }

  private async transfer(
    name: OwnedName,
    { digest, size }: BlobEntry,
    laptop: LaptopClient,
    signal: AbortSignal,
  ): Promise<void> {
    signal.throwIfAborted();
    const key = `${name.user} ${digest}`;
    const staged = this.partials.get(key)?.staged ?? (await this.store.backend.stage());
    this.inUse.add(staged);
    this.partials.delete(key);
    try {
      for await (const chunk of staged.size < size ? laptop.blob(digest, staged.size, signal) : []) {
        if (staged.size + chunk.length > size)
          throw new Error(`${digest} has more than the ${size} bytes that its manifest gives`);
        this.activity.laptops.receivedBytes += chunk.length;
        await staged.write(chunk);
      }
      signal.throwIfAborted();
      await this.store.add(staged, digest);
      if (staged.size !== size)
        throw new Error(`${digest} has ${staged.size} bytes, not the ${size} that its manifest gives`);
      await staged.close();
    } catch (error) {
      if (error instanceof LinkLost || signal.aborted) this.partials.set(key, { name, digest, staged });
      else await staged.close();
      throw error;
    } finally {
      this.inUse.delete(staged);
    }
  }

  /** Discards the partial blobs of a tag that its newest build does not need, since they count against no quota. */
  keepOnly({ image }: OwnedName, build?: BuildContents): void {
    for (const [key, { name, digest }] of [...this.partials])
      if (name.image === image && !build?.content.some((blob) => blob.digest === digest))
        this.partials.delete(key);
  }

  close(): void {
    this.partials.clear();
  }
}
