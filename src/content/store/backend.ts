import type { Progress } from '../../base/async/deadline.js';
import type { Digest } from '../../base/oci/digest.js';
import type { ByteRange } from '../../base/oci/range.js';
import type { StagedBlob } from './disk/staged-blob.js';

export const FORMAT_VERSION = 1;

/** Bytes that can be read once. Whoever opens them must close them. */
export interface Content {
  /** Absent while an upstream sends a blob without saying how long it is. */
  size?: number;
  /** A chunk is valid only until the next is asked for: buffers are reused. */
  read(range?: ByteRange): AsyncIterable<Buffer>;
  close(): Promise<void>;
}

export type StoredContent = Content & { size: number };

export interface StoredBlob {
  digest: Digest;
  size: number;
  usedAt: number;
}

/** Small JSON documents. `table` is one of our own words; `group` and `name` may be any text. */
export interface RecordKey {
  table: string;
  group: string;
  name: string;
}

export interface Records {
  get(key: RecordKey): Promise<unknown>;
  /** A durable record has reached the disk when this returns. Any record survives the process. */
  put(key: RecordKey, value: object, durable: boolean): Promise<void>;
  delete(key: RecordKey): Promise<void>;
  list(table: string, group?: string): AsyncIterable<unknown>;
}

/** Where the store keeps its blobs and records: a folder on disk, or a registry. */
export interface Backend {
  readonly records: Records;
  /** Set by a back end that queues its calls. It lets a caller tell a long queue from a hung one. */
  readonly progress?: Progress;
  sizeOf(digest: Digest): Promise<number | undefined>;
  open(digest: Digest): Promise<StoredContent | undefined>;
  /** With `patience`, a write fails once the disk has hung for so long. */
  stage(patience?: number): Promise<StagedBlob>;
  /**
   * Checks staged content against its digest, and only then makes it visible. A power cut may lose what is
   * `replaceable`.
   */
  add(staged: StagedBlob, digest: Digest, replaceable?: boolean): Promise<void>;
  /** Rejects if the store can't be used now. */
  check(): Promise<void>;
}

/** A back end whose size the proxy has to limit by itself. */
export interface EvictableBackend extends Backend {
  readonly records: Records & { size: number; count(): Promise<void>; saveAgain(): Promise<void> };
  blobs(): AsyncIterable<StoredBlob>;
  markUsed(digest: Digest, time: number): Promise<void>;
  /** A client that is reading the blob can finish. */
  remove(digest: Digest): Promise<void>;
}

export class UnknownFormat extends Error {}

export function checkFormat(record: unknown, where: string): void {
  const version = (record as { version?: unknown } | undefined)?.version;
  if (version === FORMAT_VERSION) return;
  throw new UnknownFormat(
    typeof version === 'number'
      ? `the store in ${where} has format ${version}, but this release reads format ${FORMAT_VERSION}; upgrade autoregistry`
      : `the format record of the store in ${where} is damaged; restore it, or use another store`,
  );
}
