import { z } from 'zod';
import { within } from '../../async/deadline.js';
import { limits } from '../../limits.js';
import { parseJson } from '../../oci/manifest.js';
import { UpstreamRefusal, UpstreamUnavailable } from './errors.js';
import type { Response } from './transport.js';

/** What upstream's answer means. Its `response` can still be passed on whole. */
export type Classified =
  | { kind: 'found'; response: Response }
  | { kind: 'absent'; response: Response }
  | { kind: 'refused'; response: Response; error: UpstreamRefusal }
  /** `foreign` means that something other than a registry answered, such as a Wi-Fi login page. */
  | { kind: 'unavailable'; response?: Response; error: UpstreamUnavailable; foreign?: boolean };

const errorBody = z.object({
  errors: z.array(z.object({ code: z.string().catch('UNKNOWN'), message: z.string().catch('') })).min(1),
});

export const isPage = ({ headers }: Response): boolean => /html/i.test(headers['content-type'] ?? '');

export function hasRegistryHeaders({ headers }: Response): boolean {
  return Boolean(headers['docker-distribution-api-version'] ?? headers['docker-content-digest']);
}

/** Reads the start of a body, and leaves all of it to be read again. */
async function peek(response: Response): Promise<{ start: Buffer; response: Response }> {
  const rest = response.body[Symbol.asyncIterator]();
  const chunks: Buffer[] = [];
  const read = async (): Promise<void> => {
    for (let size = 0; size <= limits.errorBytes;) {
      const next = await rest.next();
      if (next.done) return;
      size += next.value.length;
      chunks.push(next.value);
    }
  };
  const reading = read();
  await within(limits.errorBody, reading).catch(() => undefined);
  async function* whole(): AsyncGenerator<Buffer> {
    await reading;
    yield* chunks;
    yield* { [Symbol.asyncIterator]: () => rest };
  }
  return { start: Buffer.concat(chunks), response: { ...response, body: whole() } };
}

/**
 * Decides what a failed response means. Every kind of request goes through here. docs/how-it-works.md has the same
 * as a table.
 */
export function meaningOf(response: Response, body: Buffer, subject: string): Classified {
  const { status, headers, url } = response;
  const [said] = errorBody.safeParse(parseJson(body)).data?.errors ?? [];
  const text = said?.message || (isPage(response) ? '' : body.toString('utf8', 0, 400).trim());
  const detail = text && `: ${text.slice(0, 400)}`;
  if (status === 408 || status === 429 || status >= 500) {
    const message = `${url.host} answered ${status}${status === 429 ? ' (rate limit)' : ''}${detail}`;
    const outage = { answered: status, passing: true, retryAfter: headers['retry-after'] };
    return { kind: 'unavailable', response, error: new UpstreamUnavailable(message, outage) };
  }
  const challenge = headers['www-authenticate'];
  const isBare = body.length === 0 && !isPage(response);
  const isRegistrys =
    said ?? (challenge || (!isPage(response) && (isBare || status === 401 || hasRegistryHeaders(response))));
  // An error from the CDN that a registry redirects to means lost content or an expired link. It is not the
  // registry's own 404 or refusal.
  const isStorages = response.redirected && !said && !challenge && !hasRegistryHeaders(response);
  if (status < 400 || !isRegistrys || isStorages) return foreign(response);
  if (status === 404) return { kind: 'absent', response };
  const message =
    status === 401 || !text
      ? `${subject}: it does not exist, or needs a docker login${text && ` (${text.slice(0, 400)})`}`
      : text;
  const code = said?.code ?? (status === 401 ? 'UNAUTHORIZED' : 'DENIED');
  return { kind: 'refused', response, error: new UpstreamRefusal(status, code, message, challenge) };
}

export function foreign(response: Response): Classified & { kind: 'unavailable' } {
  const { url, status } = response;
  const what = isPage(response)
    ? 'with a web page, not as a registry; is there a portal or a filter in between?'
    : 'not as a registry';
  const error = new UpstreamUnavailable(`${url.host} answered ${status}, ${what}`, { answered: status });
  return { kind: 'unavailable', response, error, foreign: true };
}

/** If a refusal comes with no message, one is made up that begins with `subject`. */
export async function classify(sent: Response, subject: string): Promise<Classified> {
  if (sent.status >= 200 && sent.status < 300) return { kind: 'found', response: sent };
  const { start, response } = await peek(sent);
  return meaningOf(response, start, subject);
}

export function asUnavailable(error: unknown): Classified & { kind: 'unavailable' } {
  if (error instanceof UpstreamUnavailable) return { kind: 'unavailable', error };
  throw error;
}
