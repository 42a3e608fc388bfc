import { createReadStream } from 'node:fs';
import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { within } from '../../../base/async/deadline.js';
import { memoizedSuccess } from '../../../base/async/memoized.js';
import { type Digest, digestOf, hashName } from '../../../base/oci/digest.js';
import { badGateway } from '../../../base/oci/errors.js';
import { composeManifest, type Descriptor, OCI_LAYER, parseJson } from '../../../base/oci/manifest.js';
import { type ByteRange, sliceStream } from '../../../base/oci/range.js';
import { verified, WrongDigest } from '../../../base/oci/verified.js';
import type { Timeouts } from '../../../base/timeouts.js';
import {
  type Backend,
  checkFormat,
  FORMAT_VERSION,
  type RecordKey,
  type Records,
  type StoredContent,
  UnknownFormat,
} from '../backend.js';
import { StagedBlob } from '../disk/staged-blob.js';
import { RemoteRepository, type Send, wasAnswered } from './remote-repository.js';

const EMPTY = Buffer.from('{}');
const NOTHING: Descriptor = {
  mediaType: 'application/vnd.autoregistry.v1+json',
  digest: digestOf(EMPTY),
  size: 2,
};
const RETRY_AFTER = 250;
const RECORD = 'autoregistry.record';
const FORMAT: RecordKey = { table: 'format', group: '', name: '' };

/** Keeps each record as a small manifest with the JSON in an annotation, under a tag that is made from its key. */
class RegistryRecords implements Records {
  private readonly prepared = new Set<string>();

  constructor(private readonly repositoryFor: (table: string) => RemoteRepository) {}

  private async read(table: string, tag: string): Promise<unknown> {
    const manifest = await this.repositoryFor(table).getManifest(tag);
    return parseJson(manifest?.annotations?.[RECORD] ?? '');
  }

  async write(table: string, tag: string, annotations: object, layer = NOTHING): Promise<void> {
    const repository = this.repositoryFor(table);
    if (!this.prepared.has(table)) await repository.putBlob(NOTHING.digest, NOTHING.size, () => EMPTY);
    this.prepared.add(table);
    try {
      const put = (): Promise<void> =>
        repository.putManifest(tag, composeManifest(NOTHING, [layer], annotations));
      await put().catch(async (error: unknown) => {
        // While someone else finishes an upload of the same blob, docker-registry says for a moment that it lacks it.
        if (!wasAnswered(error, 400)) throw error;
        await sleep(RETRY_AFTER).then(put);
      });
    } catch (error) {
      // The registry may have been wiped, so the next write uploads the empty blob again.
      this.prepared.delete(table);
      throw error;
    }
  }

  private static tagOf({ group, name }: RecordKey): string {
    return `${hashName(group)}-${hashName(name)}`;
  }

  get(key: RecordKey): Promise<unknown> {
    return this.read(key.table, RegistryRecords.tagOf(key));
  }

  put(key: RecordKey, value: object): Promise<void> {
    return this.write(key.table, RegistryRecords.tagOf(key), { [RECORD]: JSON.stringify(value) });
  }

  /** Writes an empty record, since many registries don't allow deletes. */
  delete(key: RecordKey): Promise<void> {
    return this.write(key.table, RegistryRecords.tagOf(key), {});
  }

  async *list(table: string, group?: string): AsyncGenerator<unknown> {
    const prefix = group === undefined ? '' : hashName(group);
    for await (const tag of this.repositoryFor(table).tags()) {
      const value = tag.startsWith(prefix) ? await this.read(table, tag) : undefined;
      if (value !== undefined) yield value;
    }
  }
}

/** The path under which the store's repositories lie in `store.registry`. */
export const storePrefixOf = (url: URL): string =>
  url.pathname.replace(/^\/(v2(\/|$))?|\/$/g, '') || 'autoregistry';

/** Keeps everything in an OCI registry, so that replicas hold no state. */
export class RegistryStore implements Backend {
  readonly records: RegistryRecords;
  private readonly content: RemoteRepository;
  private readonly format: RegistryRecords;
  /** Blobs for which the registry sent wrong bytes. It may not let us replace them, so they count as absent. */
  private readonly damaged = new LRUCache<Digest, true>({ max: 10_000 });

  private constructor(
    private readonly url: URL,
    sendFor: (repository: string) => Send,
    private readonly scratch: string,
  ) {
    const repositoryWith =
      (guard?: () => Promise<void>) =>
      (name: string): RemoteRepository => {
        const path = `${storePrefixOf(url)}/${name}`;
        const send = sendFor(path);
        return new RemoteRepository(
          async (call) => (await guard?.(), send(call)),
          path,
          `the store at ${url.host}`,
        );
      };
    const repositoryFor = repositoryWith(() => this.knowFormat());
    this.format = new RegistryRecords(repositoryWith());
    this.records = new RegistryRecords(repositoryFor);
    this.content = repositoryFor('content');
  }

  /** A registry that is down now is no reason not to start. Its format is then checked before its first use. */
  static async open(
    url: URL,
    sendFor: (repository: string) => Send,
    scratch: string,
    timeouts: Timeouts,
  ): Promise<RegistryStore> {
    const store = new RegistryStore(url, sendFor, scratch);
    await within(timeouts.storeAnswer, store.knowFormat()).catch((error: unknown) => {
      if (error instanceof UnknownFormat || wasAnswered(error, 401, 403)) throw error;
    });
    await rm(scratch, { recursive: true, force: true });
    return store;
  }

  private readonly knowFormat = memoizedSuccess(() => this.checkOrWriteFormat());

  private async checkOrWriteFormat(): Promise<void> {
    const format = await this.format.get(FORMAT);
    if (format) checkFormat(format, this.url.href);
    else await this.format.put(FORMAT, { version: FORMAT_VERSION });
  }

  async sizeOf(digest: Digest): Promise<number | undefined> {
    return this.damaged.has(digest) ? undefined : this.content.blobSize(digest);
  }

  async open(digest: Digest): Promise<StoredContent | undefined> {
    const size = await this.sizeOf(digest);
    if (size === undefined) return undefined;
    return { size, read: (range) => this.read(digest, range), close: () => Promise.resolve() };
  }

  private async *read(digest: Digest, range?: ByteRange): AsyncGenerator<Buffer> {
    const response = await this.content.getBlob(
      digest,
      range ? { range: `bytes=${range.start}-${range.end - 1}` } : {},
    );
    if (!response) throw badGateway(`${this.content.description} lost ${digest}`);
    try {
      if (!range) yield* verified(response.body, digest);
      else yield* response.status === 206 ? response.body : sliceStream(response.body, range);
    } catch (error) {
      if (error instanceof WrongDigest) this.damaged.set(digest, true);
      throw error;
    }
  }

  stage(patience?: number): Promise<StagedBlob> {
    return StagedBlob.create(this.scratch, patience);
  }

  async add(staged: StagedBlob, digest: Digest): Promise<void> {
    await staged.verify(digest);
    await this.content.putBlob(digest, staged.size, () => createReadStream(staged.path));
    // The registry's garbage collector removes blobs that no tagged manifest names, so each blob gets such a
    // manifest.
    const layer = { mediaType: OCI_LAYER, digest, size: staged.size };
    // A tag like `sha256-HEX` would be taken for the list of that digest's referrers, so it gets a prefix.
    await this.records.write('content', `blob.${digest.replace(':', '.')}`.slice(0, 128), {}, layer);
  }

  async check(): Promise<void> {
    await this.checkOrWriteFormat();
  }
}
