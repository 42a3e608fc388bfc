import fc from 'fast-check';

/** How far a model goes: STEPS if that is set, and less far in `npm run test:quick` than in `npm test`. */
export const stepsFor = ({ quick, all }) =>
  Number(process.env.STEPS ?? (process.env.RIG_QUICK ? quick : all));

/** A seeded property test. Set SEED to try other cases. */
export function holds(t, name, arbitraries, predicate, numRuns = 300, options = {}) {
  return t.test(name, async (t) => {
    const property = fc.asyncProperty(...arbitraries, async (...values) => predicate(...values));
    const result = await fc.check(property, {
      seed: Number(process.env.SEED ?? 20261220),
      numRuns,
      ...options,
    });
    // The cause goes first, since a long counterexample would push it out of a log that is cut.
    const cause = String(result.errorInstance?.stack ?? '').replace(/\s*\n\s*/g, ' ');
    t.notOk(
      result.failed,
      result.failed ? `${cause}\n${fc.defaultReportMessage(result)}` : `${result.numRuns} cases`,
    );
  });
}
