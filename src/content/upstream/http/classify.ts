import * as z from 'zod';
import { limits } from '../../../base/limits.js';
import { parseChallenge } from '../../../base/oci/auth.js';
import { parseJson } from '../../../base/oci/manifest.js';
import { peekStream } from '../../../base/oci/range.js';
import type { Timeouts } from '../../../base/timeouts.js';
import { decodeBody } from './content-encoding.js';
import { UpstreamRefusal, UpstreamUnavailable } from './errors.js';
import type { Response } from './transport.js';

/** What upstream's answer means. Its `response` can still be passed on whole. */
export type Classified =
  | { kind: 'found'; response: Response }
  | { kind: 'absent'; response: Response }
  | { kind: 'refused'; response?: Response; error: UpstreamRefusal }
  /** `foreign` means that something other than a registry answered, such as a Wi-Fi login page. */
  | { kind: 'unavailable'; response?: Response; error: UpstreamUnavailable; foreign?: boolean };

const errorBody = z.object({
  errors: z.array(z.object({ code: z.string().catch('UNKNOWN'), message: z.string().catch('') })).min(1),
});

export const isPage = ({ headers }: Response): boolean => /html/i.test(headers['content-type'] ?? '');

export function hasRegistryHeaders({ headers }: Response): boolean {
  return Boolean(headers['docker-distribution-api-version'] ?? headers['docker-content-digest']);
}

const UNSPECIFIC =
  /^$|denied|denies|unauthori[sz]ed|not authori[sz]ed|authentication required|forbidden|not (found|exist|known)/i;

/**
 * Whether a refusal is one that registries give for a repository that they lack. One that rejects the login itself,
 * or gives a reason of its own, such as a policy, is not.
 */
function mayHideRepository(
  { status, headers, fromTokenService }: Response,
  code: string,
  text: string,
): boolean {
  if (['NAME_UNKNOWN', 'NAME_INVALID', 'NOT_FOUND'].includes(code)) return true;
  const challenge = headers['www-authenticate'] ?? '';
  const rejectsLogin =
    fromTokenService || parseChallenge(challenge)?.scheme === 'basic' || challenge.includes('invalid_token');
  return (status === 403 || (status === 401 && !rejectsLogin)) && UNSPECIFIC.test(text);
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
  const error = new UpstreamRefusal(status, code, message, challenge);
  error.hidesRepository = mayHideRepository(response, code, text);
  return { kind: 'refused', response, error };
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
export async function classify(sent: Response, subject: string, timeouts: Timeouts): Promise<Classified> {
  if (sent.status >= 200 && sent.status < 300) return { kind: 'found', response: sent };
  const { start, whole } = await peekStream(sent.body, limits.errorBytes, timeouts.errorBody);
  const body = decodeBody(start, sent.headers, limits.errorBytes) ?? Buffer.alloc(0);
  return meaningOf({ ...sent, body: whole }, body, subject);
}

export function asUnavailable(error: unknown): Classified & { kind: 'unavailable' } {
  if (error instanceof UpstreamUnavailable) return { kind: 'unavailable', error };
  throw error;
}
