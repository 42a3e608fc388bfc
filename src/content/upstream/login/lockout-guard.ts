import { LRUCache } from 'lru-cache';
import { within } from '../../../base/async/deadline.js';
import type { Credentials } from '../../../base/oci/auth.js';
import { hashName } from '../../../base/oci/digest.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { Classified } from '../http/classify.js';

const TRUST_FOR = 60_000;
const PAUSE = { first: 5 * 60_000, longest: 60 * 60_000 };

interface Judgement {
  isRejected: boolean;
  until: number;
  pause: number;
}

/** Whether an answer is an outage or a rate limit. A 500 is not, since some registries answer an expired login so. */
export const saysNothingOfLogin = (answer: Classified): boolean =>
  answer.kind === 'unavailable' && !answer.foreign && answer.error.outage.answered !== 500;

/**
 * Stops sending a login that the registry has rejected, for a while. Repeating a wrong password would get the user's
 * account locked.
 */
export class LockoutGuard {
  private readonly judgements = new LRUCache<string, Judgement>({ max: 64 });
  private readonly trials = new Map<string, Promise<unknown>>();

  constructor(
    private readonly timeouts: Timeouts,
    private readonly onRejected: (minutes: number) => void,
  ) {}

  /**
   * Runs `attempt` with a login, or gives undefined if that login is rejected. A refusal may concern only one
   * repository, so `isValid` is asked whether the login itself is good.
   */
  async use(
    credentials: Credentials,
    attempt: () => Promise<Classified>,
    isValid: (failure: Classified) => Promise<boolean>,
  ): Promise<Classified | undefined> {
    const key = hashName(JSON.stringify(credentials));
    // When many pulls start at once, one tries the login and the others wait for its result.
    const trial = this.trials.get(key);
    if (trial) await within(this.timeouts.upstreamBrief, trial).catch(() => undefined);
    const judgement = this.judgements.get(key);
    if (judgement && judgement.until > Date.now()) return judgement.isRejected ? undefined : attempt();
    const judge = async (): Promise<Classified | undefined> => {
      const answer = await attempt();
      if (saysNothingOfLogin(answer)) return answer;
      const isRejected = answer.kind !== 'found' && !(await isValid(answer));
      const pause = isRejected ? Math.min(PAUSE.longest, 2 * (judgement?.pause ?? 0) || PAUSE.first) : 0;
      this.judgements.set(key, { isRejected, pause, until: Date.now() + (pause || TRUST_FOR) });
      if (!isRejected) return answer;
      answer.response?.discard();
      this.onRejected(pause / 60_000);
      return undefined;
    };
    const judging = judge().finally(() => this.trials.delete(key));
    this.trials.set(key, judging);
    return judging;
  }
}
