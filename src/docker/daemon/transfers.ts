import type { Readable } from 'node:stream';
import type { Credentials, Login } from '../../base/oci/auth.js';
import { type Digest, isDigest } from '../../base/oci/digest.js';
import { type Engine, LIBPOD, statusOf } from './engine-api.js';
import type { LocalImage } from './images/inspect.js';
import { jsonLines } from './json-lines.js';

/** How a transfer reports that it is alive, and is told to stop. */
export interface Transfer {
  signal: AbortSignal;
  progress(bytes: number): void;
}

interface ProgressMessage {
  id?: string;
  status?: string;
  progressDetail?: { current?: number };
  error?: string;
  errorDetail?: { message?: string };
}

export interface PushRequest {
  repository: string;
  tag: string;
  credentials?: Credentials;
  /** Podman, unlike Docker, wants TLS on loopback too unless it is told. */
  onLoopback: boolean;
}

/** `docker push`. Returns the digest that the daemon reports, if it reports one. */
export async function push(
  engine: Engine,
  order: PushRequest,
  transfer: Transfer,
): Promise<Digest | undefined> {
  const { repository, tag, credentials = {} } = order;
  const stream = await engine.stream({
    method: 'POST',
    path: `/images/${repository}/push`,
    query: { tag, ...(engine.isPodman && order.onLoopback && { tlsVerify: 'false' }) },
    // Docker refuses a push without the header, so an anonymous one sends `{}`.
    authconfig:
      'refreshToken' in credentials
        ? { identitytoken: credentials.refreshToken }
        : 'registryToken' in credentials
          ? { registrytoken: credentials.registryToken }
          : credentials,
    signal: transfer.signal,
  });
  return followProgress(stream, transfer);
}

/** `docker save`. */
export async function save({ engine, id }: LocalImage, { signal }: Transfer): Promise<Readable> {
  try {
    return await engine.stream({ path: `/images/${id}/get`, signal });
  } catch (error) {
    if (!engine.isPodman || statusOf(error) !== 500) throw error;
    // Podman can't write some OCI images in Docker's format, such as those with zstd layers. Its own format is slower,
    // since it compresses every layer.
    const call = { path: `${LIBPOD}/images/${id}/get`, query: { format: 'oci-archive' }, signal };
    return engine.stream(call).catch(() => Promise.reject(error as Error));
  }
}

/** `docker load`. */
export async function load({ docker }: Engine, archive: Readable, { signal }: Transfer): Promise<void> {
  // If the archive fails, the daemon would wait for its end.
  const broken = new AbortController();
  archive.on('error', (error) => broken.abort(error));
  try {
    const options = { quiet: true, abortSignal: AbortSignal.any([signal, broken.signal]) };
    const report = await docker.loadImage(archive, options);
    await followProgress(report as Readable, { signal, progress: () => undefined });
  } catch (error) {
    throw broken.signal.reason ?? error;
  } finally {
    archive.destroy();
  }
}

/** `docker pull`. */
export async function pull(engine: Engine, name: string, transfer: Transfer, login?: Login): Promise<void> {
  const stream = await engine.stream({
    method: 'POST',
    path: '/images/create',
    query: { fromImage: name },
    authconfig: login,
    signal: transfer.signal,
  });
  await followProgress(stream, transfer);
}

/** Reads the daemon's report of a push, a pull, a load or a build to its end. */
export async function followProgress(stream: Readable, transfer: Transfer): Promise<Digest | undefined> {
  const sent = new Map<string, number>();
  let digest: string | undefined;
  for await (const { id, status, progressDetail, error, errorDetail } of jsonLines<ProgressMessage>(stream)) {
    // A push or a pull that fails still has status 200. Its error comes as a message in the stream.
    if (error || errorDetail) throw new Error(errorDetail?.message || error);
    if (id && progressDetail?.current) sent.set(id, progressDetail.current);
    transfer.progress([...sent.values()].reduce((sum, bytes) => sum + bytes, 0));
    digest = /digest: (\S+)/.exec(status ?? '')?.[1] ?? digest;
  }
  return isDigest(digest) ? digest : undefined;
}
