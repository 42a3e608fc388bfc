import { LRUCache } from 'lru-cache';
import { within } from '../async/deadline.js';
import { limits } from '../config/limits.js';
import type { Credentials } from '../oci/auth.js';
import { hashName } from '../oci/digest.js';
import type { Classified } from './classify.js';

const TRUST_FOR = 60_000;
const PAUSE = { first: 5 * 60_000, longest: 60 * 60_000 };

interface Standing {
  isRejected: boolean;
  until: number;
  pause: number;
}

/** Keeps a login of ours that a registry rejects from being sent until its account locks. */
export class LoginGuard {
  private readonly standings = new LRUCache<string, Standing>({ max: 64 });
  private readonly trials = new Map<string, Promise<unknown>>();

  constructor(private readonly onRejected: (minutes: number) => void) {}

  /**
   * Runs `attempt`, unless the login is known to be rejected or turns out to be. A refusal may concern one
   * repository only, so `isValid` is asked about the login itself.
   */
  async use(
    credentials: Credentials,
    attempt: () => Promise<Classified>,
    isValid: () => Promise<boolean>,
  ): Promise<Classified | undefined> {
    const key = hashName(JSON.stringify(credentials));
    // Of many pulls at once, one finds out.
    const trial = this.trials.get(key);
    if (trial) await within(limits.upstreamBrief, trial).catch(() => undefined);
    const standing = this.standings.get(key);
    if (standing && standing.until > Date.now()) return standing.isRejected ? undefined : attempt();
    const judge = async (): Promise<Classified | undefined> => {
      const answer = await attempt();
      if (answer.kind === 'unavailable' && !answer.error.outage.answered) return answer;
      const isRejected = answer.kind !== 'found' && !(await isValid());
      const pause = isRejected ? Math.min(PAUSE.longest, 2 * (standing?.pause ?? 0) || PAUSE.first) : 0;
      this.standings.set(key, { isRejected, pause, until: Date.now() + (pause || TRUST_FOR) });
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
