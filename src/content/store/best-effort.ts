import { LRUCache } from 'lru-cache';
import { CircuitBreaker } from '../../base/async/circuit-breaker.js';
import { inTime, type Progress } from '../../base/async/deadline.js';
import { codeOf, messageOf } from '../../base/errors.js';
import type { Digest } from '../../base/oci/digest.js';
import { WrongDigest } from '../../base/oci/verified.js';
import type { Log } from '../../base/status/log.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Backend, Records, StoredContent } from './backend.js';
import { Catalog } from './catalog.js';
import type { Evictor } from './cleanup/evictor.js';
import type { Scrubber } from './cleanup/scrubber.js';
import type { StagedBlob } from './disk/staged-blob.js';
import { ImageStore } from './image-store.js';

/**
 * Wraps a back end so that it never fails and never hangs. What it can't read in time counts as absent, and a write
 * that fails is dropped.
 */
export class BestEffortStore implements Backend {
  readonly records: Records;
  private readonly reads: CircuitBreaker;
  private readonly writes: CircuitBreaker;
  private readonly warned = new LRUCache<string, true>({ max: 16, ttl: 60_000 });

  constructor(
    private readonly store: Backend,
    private readonly timeouts: Timeouts,
    private readonly log: Log,
  ) {
    this.reads = new CircuitBreaker(timeouts.storeAnswer, (error) => this.report(error), store.progress);
    this.writes = new CircuitBreaker(timeouts.storeAnswer, (error) => this.report(error), store.progress);
    const { records } = store;
    this.records = {
      get: (key) => this.reads.run(() => records.get(key)),
      put: (key, value, durable) => this.write(records.put(key, value, durable)),
      delete: (key) => this.write(records.delete(key)),
      list: (table, group) => this.list(records.list(table, group)[Symbol.asyncIterator]()),
    };
  }

  get usable(): boolean {
    return !this.reads.isOpen && !this.writes.isOpen;
  }

  report(error: unknown): void {
    const cause = messageOf(error);
    const kind = codeOf(error) ?? 'other';
    if (!this.warned.has(kind))
      this.log.warn(
        { event: 'cache-bypassed' },
        `cannot use the cache, so pulls go straight to upstream: ${cause}`,
      );
    this.warned.set(kind, true, { noUpdateTTL: true });
  }

  /**
   * Waits for a write, unless the store is known to hang. The write has been started either way, as it may replace
   * an outdated record.
   */
  async write(writing: Promise<unknown>): Promise<void> {
    writing.catch(() => undefined);
    if (!this.reads.isOpen) await this.writes.run(() => writing);
  }

  private async *list(rows: AsyncIterator<unknown>): AsyncGenerator<unknown> {
    for (;;) {
      const next = await this.reads.run(() => rows.next());
      if (!next || next.done) return;
      yield next.value;
    }
  }

  sizeOf(digest: Digest): Promise<number | undefined> {
    return this.reads.run(() => this.store.sizeOf(digest));
  }

  async open(digest: Digest): Promise<StoredContent | undefined> {
    const content = await this.reads.run(
      () => this.store.open(digest),
      (late) => late?.close(),
    );
    return (
      content && {
        ...content,
        read: (range) => this.timely(content.read(range), this.store.progress),
        close: () => this.write(content.close()),
      }
    );
  }

  /**
   * Passes chunks on. If the store breaks off or stalls, it throws `StoreFailure`, so that the reader can get the
   * rest from upstream.
   */
  async *timely(chunks: AsyncIterable<Buffer>, progress: Progress | undefined): AsyncGenerator<Buffer> {
    const source = chunks[Symbol.asyncIterator]();
    try {
      for (;;) {
        const next = await inTime(this.timeouts.storeTransfer, source.next(), progress);
        if (next.done) return;
        yield next.value;
      }
    } catch (cause) {
      this.report(cause);
      throw cause instanceof WrongDigest ? cause : new StoreFailure(messageOf(cause), { cause });
    } finally {
      void source.return?.().catch(() => undefined);
    }
  }

  /** Throws `StoreFailure` at once while the store is known to hang. */
  async stage(): Promise<StagedBlob> {
    const staged = this.reads.isOpen
      ? undefined
      : await this.writes.run(
          () => this.store.stage(this.timeouts.storeTransfer),
          (late) => late.close(),
        );
    if (!staged) throw new StoreFailure('the store takes no writes');
    return staged;
  }

  /** This has no time limit, as a large blob takes long to flush. So no client's answer may depend on it. */
  add(staged: StagedBlob, digest: Digest): Promise<void> {
    return this.store.add(staged, digest, true);
  }

  check(): Promise<void> {
    return this.store.check();
  }
}

export class StoreFailure extends Error {}

/**
 * The store, for content that upstream can supply again. When it fails, it looks empty, so that the pull goes on to
 * upstream.
 */
export class Cache extends ImageStore {
  constructor(
    override readonly backend: BestEffortStore,
    evictor?: Evictor,
    scrubber?: Scrubber,
  ) {
    super(backend, new Catalog(backend.records), evictor, scrubber);
  }

  override get usable(): boolean {
    return this.backend.usable;
  }

  override addBytes(bytes: Buffer, digest?: Digest): Promise<void> {
    return this.backend.write(super.addBytes(bytes, digest).catch(unlessReported));
  }

  override bytes(digest: Digest, limit: number): Promise<Buffer | undefined> {
    return super.bytes(digest, limit).catch(() => undefined);
  }
}

export function unlessReported(error: unknown): undefined {
  if (error instanceof StoreFailure) return undefined;
  throw error;
}
