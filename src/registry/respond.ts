import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { messageOf } from '../async/failure.js';
import { RegistryError } from '../oci/errors.js';

export const SOURCE_HEADER = 'x-autoregistry-source';

export function send(
  response: ServerResponse,
  status: number,
  headers: OutgoingHttpHeaders = {},
  body: Buffer | string = '',
): void {
  const length = status === 204 ? {} : { 'content-length': Buffer.byteLength(body) };
  response.writeHead(status, { ...length, ...headers }).end(body);
}

export function sendJson(
  response: ServerResponse,
  value: unknown,
  headers: OutgoingHttpHeaders = {},
  status = 200,
): void {
  send(response, status, { 'content-type': 'application/json', ...headers }, JSON.stringify(value));
}

/** Waits until each chunk has left, so that its buffer can be reused. Stops quietly if the client goes. */
export async function sendBody(
  response: ServerResponse,
  chunks: AsyncIterable<Buffer>,
  onSent: (bytes: number) => void,
): Promise<void> {
  let resume = (): void => undefined;
  response.once('close', () => resume());
  for await (const chunk of chunks) {
    if (response.destroyed) return;
    await new Promise<void>((resolve) => response.write(chunk, (resume = () => resolve())));
    if (response.destroyed && !response.writableFinished) return;
    onSent(chunk.length);
  }
  response.end();
}

/** containerd shows nothing of a failed HEAD or CONNECT but its status line, so the cause goes there too. */
export function reasonPhrase(message: string): string {
  return message
    .replace(/[^\x20-\x7e]+/g, ' ')
    .slice(0, 400)
    .trim();
}

export function asRegistryError(error: unknown): RegistryError {
  return error instanceof RegistryError
    ? error
    : new RegistryError(500, 'UNKNOWN', `autoregistry failed: ${messageOf(error)}`);
}

/** The one way that an error reaches a client. */
export function sendError(response: ServerResponse, { status, code, message, headers }: RegistryError): void {
  // Half a body must not pass for a whole one.
  if (response.headersSent) return void response.destroy();
  response.req.resume();
  // Clients match on the usual phrases of these two.
  if (status !== 401 && status !== 404) response.statusMessage = reasonPhrase(message);
  sendJson(response, { errors: [{ code, message }] }, headers, status);
}

export function unsupported(allow: string): RegistryError {
  return new RegistryError(405, 'UNSUPPORTED', `this path takes ${allow} only`, { allow });
}
