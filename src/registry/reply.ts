import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { RegistryError } from '../oci/errors.js';

export const SOURCE_HEADER = 'x-autoregistry-source';

export interface StreamedBody {
  chunks: AsyncIterable<Buffer> | Buffer[];
  /** The first chunk may be long in coming, so the headers go ahead. */
  slow?: boolean;
  onSent?(bytes: number): void;
  /** Called however the transfer ends. */
  close?(): unknown;
}

/** What a handler answers. Only `writeReply` touches the connection. */
export interface Reply {
  status: number;
  reason?: string;
  headers: OutgoingHttpHeaders;
  body?: Buffer | string | StreamedBody;
}

export function reply(status: number, headers: OutgoingHttpHeaders = {}, body: Buffer | string = ''): Reply {
  const length = status === 204 ? {} : { 'content-length': Buffer.byteLength(body) };
  return { status, headers: { ...length, ...headers }, body };
}

export function jsonReply(value: unknown, headers: OutgoingHttpHeaders = {}, status = 200): Reply {
  return reply(status, { 'content-type': 'application/json', ...headers }, JSON.stringify(value));
}

export function errorReply({ status, code, message, headers }: RegistryError): Reply {
  // Clients match on the usual phrases of these two.
  const reason = status === 401 || status === 404 ? undefined : message;
  return { ...jsonReply({ errors: [{ code, message }] }, headers, status), reason };
}

/** containerd shows nothing of a failed HEAD or CONNECT but its status line, so the cause goes there too. */
export function reasonPhrase(message: string): string {
  return message
    .replace(/[^\x20-\x7e]+/g, ' ')
    .slice(0, 400)
    .trim();
}

/** Waits until each chunk has left, so that its buffer can be reused. Stops quietly if the client goes. */
async function writeBody(response: ServerResponse, body: StreamedBody): Promise<void> {
  let resume = (): void => undefined;
  response.once('close', () => resume());
  if (body.slow) response.flushHeaders();
  for await (const chunk of body.chunks) {
    if (response.destroyed) return;
    await new Promise<void>((resolve) => response.write(chunk, (resume = () => resolve())));
    if (response.destroyed && !response.writableFinished) return;
    body.onSent?.(chunk.length);
  }
  response.end();
}

/** Rejects if a streamed body fails. */
export async function writeReply(
  response: ServerResponse,
  { status, reason, headers, body }: Reply,
): Promise<void> {
  // Half a body must not pass for a whole one.
  if (response.headersSent) return void response.destroy();
  response.req.resume();
  const writeHead = (): ServerResponse =>
    response.writeHead(status, reasonPhrase(reason ?? '') || undefined, headers);
  if (typeof body !== 'object' || Buffer.isBuffer(body)) return void writeHead().end(body);
  try {
    await writeBody(writeHead(), body);
  } finally {
    await body.close?.();
  }
}

/** For a reply that nobody will get. */
export async function discardReply({ body }: Reply): Promise<void> {
  if (typeof body === 'object' && !Buffer.isBuffer(body)) await body.close?.();
}
