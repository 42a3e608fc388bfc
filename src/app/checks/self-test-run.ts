import { messageOf } from '../../base/errors.js';
import { formatDuration } from '../../base/status/format.js';
import type { Check } from './check.js';

/** One run of the self-test: the links that it has tried so far, and how long each took for the first and the second build. */
export class Run {
  private readonly links = new Map<string, { verb: string; times: number[]; failure?: Check }>();

  /** Tries a link, unless it has failed before. Gives undefined after a failure. */
  async attempt<T>(name: string, verb: string, fix: string, work: () => Promise<T>): Promise<T | undefined> {
    const link = this.links.get(name) ?? { verb, times: [] };
    this.links.set(name, link);
    if (link.failure) return undefined;
    const started = performance.now();
    try {
      const result = await work();
      link.times.push(Math.round(performance.now() - started));
      return result;
    } catch (error) {
      const which = link.times.length === 0 ? 'first' : 'second';
      link.failure = {
        name,
        status: 'fail',
        detail: `failed at the ${which} build: ${messageOf(error)}`,
        fix,
      };
      return undefined;
    }
  }

  get checks(): Check[] {
    return [...this.links].map(
      ([name, { verb, times, failure }]) =>
        failure ?? { name, status: 'ok', detail: `${verb} in ${times.map(formatDuration).join(', then ')}` },
    );
  }
}
