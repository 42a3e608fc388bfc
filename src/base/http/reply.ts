import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { RegistryError } from '../oci/errors.js';

export interface StreamedBody {
  chunks: AsyncIterable<Buffer> | Buffer[];
  /** Set if the first chunk may take long. The headers are then sent at once, so that the client does not time out. */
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
  // Clients look for the words "Unauthorized" and "Not Found", so these two keep their usual reason phrase.
  const reason = status === 401 || status === 404 ? undefined : message;
  return { ...jsonReply({ errors: [{ code, message }] }, headers, status), reason };
}

/**
 * Makes an error message fit for the status line. For a failed HEAD or CONNECT, containerd shows the user only that
 * line.
 */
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
  // An earlier reply broke off. Destroying the connection tells the client that what it got is incomplete.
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

/** Releases the files and connections of a reply that will never be sent. */
export async function discardReply({ body }: Reply): Promise<void> {
  if (typeof body === 'object' && !Buffer.isBuffer(body)) await body.close?.();
}
