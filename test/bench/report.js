export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

const round = (value) => String(value >= 1000 ? Math.round(value) : Number(value.toPrecision(3)));
const spread = (values, unit) =>
  `${round(median(values))} ${unit}${values.length > 1 ? ` (${round(Math.min(...values))}–${round(Math.max(...values))})` : ''}`;

export async function milliseconds(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/** Runs the contestants in turn, each round beginning with another. Returns each one's results. */
export async function alternate(rounds, contestants, { warmUp = 1 } = {}) {
  const entries = Object.entries(contestants);
  const results = Object.fromEntries(entries.map(([name]) => [name, []]));
  for (let round = -warmUp; round < rounds; round++) {
    for (const index of entries.keys()) {
      const [name, measure] = entries[(index + round + warmUp) % entries.length];
      const value = await measure();
      if (round >= 0) results[name].push(value);
    }
  }
  return results;
}

function print(work, ours, peer, result, value, { atMost, atLeast }, unit) {
  const met = atMost === undefined ? value >= atLeast : value <= atMost;
  const target = `${atMost === undefined ? '≥' : '≤'} ${atMost ?? atLeast}${unit}`;
  console.log(`| ${work} | ${ours} | ${peer} | ${result} | ${target} | ${met ? 'met' : '**missed**'} |`);
}

export function printHeader() {
  console.log('| Work | autoregistry | Beside | Result | Target | |\n|---|---|---|---|---|---|');
}

export function reportRatio(work, ours, peerName, theirs, unit, target) {
  const ratio = median(ours) / median(theirs);
  print(
    work,
    spread(ours, unit),
    `${peerName}: ${spread(theirs, unit)}`,
    `${ratio.toFixed(ratio < 0.1 ? 3 : 2)}x`,
    ratio,
    target,
    'x',
  );
}

export function reportDifference(work, ours, peerName, theirs, target) {
  const more = median(ours) - median(theirs);
  print(
    work,
    spread(ours, 'ms'),
    `${peerName}: ${spread(theirs, 'ms')}`,
    `${more >= 0 ? '+' : ''}${more.toFixed(1)} ms`,
    more,
    target,
    ' ms more',
  );
}

export function reportValue(work, values, unit, target) {
  print(work, spread(values, unit), '', '', median(values), target, ` ${unit}`);
}

export const pick = (results, figure) => results.map((result) => result[figure]);

/**
 * Compares times that were taken in pairs. The result is the median of the pairs' ratios, with its 95% confidence
 * interval from the sign test. A row is slower only if that whole interval is.
 */
export function reportPairs(work, ours, theirs) {
  const speeds = ours.map((time, index) => theirs[index] / time).sort((a, b) => a - b);
  const outside = Math.max(0, Math.floor(speeds.length / 2 - 0.98 * Math.sqrt(speeds.length)));
  const [low, high] = [speeds[outside], speeds.at(-1 - outside)];
  const verdict =
    high < 1 ? '**slower**' : low > 1 ? 'faster' : low > 0.9 ? 'no loss of 10%' : 'too noisy to say';
  console.log(
    `| ${work} | ${spread(ours, 'ms')} | ${spread(theirs, 'ms')} | ${median(speeds).toFixed(2)}x (${low.toFixed(2)}–${high.toFixed(2)}) | ${verdict} |`,
  );
}
