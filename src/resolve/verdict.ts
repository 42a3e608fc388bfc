import { LATE, unlessStalled } from '../async/deadline.js';
import { limits } from '../config/limits.js';
import { UpstreamRefusal, UpstreamUnavailable } from '../upstream/errors.js';
import type { UpstreamRepository } from '../upstream/upstream-repository.js';
import type { Verdict } from './facts.js';

/** Upstream's failure as a fact. Anything else is a fault of ours, and is thrown on. */
export function verdictFrom(error: unknown, { identity }: UpstreamRepository): Verdict {
  if (error instanceof UpstreamUnavailable) return { state: 'unavailable', error };
  if (!(error instanceof UpstreamRefusal)) throw error;
  return {
    state: 'refused',
    error,
    mayLogIn: error.wantsLogin && identity.kind === 'proxy' && !identity.final,
  };
}

/** For a client that could be given a stored copy: waits briefly, and hardly at all once upstream has failed. */
export async function briefly<T>({ upstream }: UpstreamRepository, question: Promise<T>): Promise<T> {
  const answer = await unlessStalled(
    upstream.troubled ? limits.revalidateTroubled : limits.revalidate,
    question,
  );
  if (answer !== LATE) return answer;
  upstream.troubled = true;
  throw new UpstreamUnavailable(`${upstream.registry.name} does not answer in time`);
}
