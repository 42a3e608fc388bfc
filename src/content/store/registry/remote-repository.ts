import type { Readable } from 'node:stream';
import { isRead } from '../../../base/http/methods.js';
import { limits } from '../../../base/limits.js';
import type { Digest } from '../../../base/oci/digest.js';
import { RegistryError } from '../../../base/oci/errors.js';
import { ACCEPT_MANIFESTS, type Manifest, parseJson, parseManifest } from '../../../base/oci/manifest.js';
import { readAtMost } from '../../../base/oci/range.js';

export interface RemoteResponse {
  status: number;
  headers: Record<string, string | undefined>;
  body: AsyncIterable<Buffer>;
  /** Gives the connection back without reading the body. */
  discard(): void;
}

export interface Call {
  method: string;
  path: string;
  headers?: Record<string, string>;
  body?: Buffer | Readable;
}

/** Sends a request with whatever login the registry needs. */
export type Send = (call: Call) => Promise<RemoteResponse>;

/** The registry has answered with an error. */
class RemoteFailure extends RegistryError {
  constructor(
    readonly answered: number,
    message: string,
  ) {
    super(502, 'UNAVAILABLE', message);
  }
}

export const wasAnswered = (error: unknown, ...statuses: number[]): boolean =>
  error instanceof RemoteFailure && statuses.includes(error.answered);

/** One repository of a registry that we read and write. */
export class RemoteRepository {
  constructor(
    private readonly send: Send,
    readonly path: string,
    readonly description: string,
  ) {}

  private async call(call: Call): Promise<RemoteResponse | undefined> {
    const path = /^(\/|https?:)/.test(call.path) ? call.path : `/v2/${this.path}/${call.path}`;
    const response = await this.send({ ...call, path });
    if (response.status < 300) return response;
    response.discard();
    if (response.status === 404 && isRead(call)) return undefined;
    const message = `${this.description} answered ${response.status} to ${call.method} ${path.split('?')[0]}`;
    throw new RemoteFailure(response.status, message);
  }

  async blobSize(digest: Digest): Promise<number | undefined> {
    const response = await this.call({ method: 'HEAD', path: `blobs/${digest}` });
    response?.discard();
    return response && Number(response.headers['content-length']);
  }

  getBlob(digest: Digest, headers: Record<string, string>): Promise<RemoteResponse | undefined> {
    return this.call({ method: 'GET', path: `blobs/${digest}`, headers });
  }

  async putBlob(digest: Digest, size: number, body: () => Buffer | Readable): Promise<void> {
    if ((await this.blobSize(digest)) !== undefined) return;
    const opened = await this.call({ method: 'POST', path: 'blobs/uploads/' });
    opened?.discard();
    const location = opened?.headers.location ?? '';
    const path = `${location}${location.includes('?') ? '&' : '?'}digest=${digest}`;
    const headers = { 'content-type': 'application/octet-stream', 'content-length': String(size) };
    (await this.call({ method: 'PUT', path, headers, body: body() }))?.discard();
  }

  async getManifest(reference: string): Promise<Manifest | undefined> {
    const headers = { accept: ACCEPT_MANIFESTS };
    const response = await this.call({ method: 'GET', path: `manifests/${reference}`, headers });
    return response && parseManifest(await readAtMost(response.body, limits.manifestBytes, 'a manifest'));
  }

  async putManifest(reference: string, { bytes, mediaType }: Manifest): Promise<void> {
    const headers = { 'content-type': mediaType };
    (await this.call({ method: 'PUT', path: `manifests/${reference}`, headers, body: bytes }))?.discard();
  }

  async *tags(): AsyncGenerator<string> {
    for (let path: string | undefined = 'tags/list'; path;) {
      const response = await this.call({ method: 'GET', path });
      if (!response) return;
      const page = parseJson(await readAtMost(response.body, limits.listBytes, 'a tag list'));
      yield* (page as { tags?: string[] } | undefined)?.tags ?? [];
      path = /<([^>]+)>/.exec(response.headers.link ?? '')?.[1];
    }
  }
}
