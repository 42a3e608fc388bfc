// `npm test [-- FILE...]` runs all test files, and `npm run test:quick` those that need no engines. Plain node runs each,
// as tap's own runner loads for 2 s a file.
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join, relative, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import pLimit from 'p-limit';
import { prepareEngines, root } from './rig/engines.js';
import { attempt } from './rig/processes.js';

const { values, positionals } = parseArgs({
  options: { quick: { type: 'boolean' }, jobs: { type: 'string' } },
  allowPositionals: true,
});
/** Each file's output is kept here. */
const RESULTS = join(root, '.tap/test-results');
/** With all cores busy, Go's idle threads and frequent collections cost the engines a quarter of their time. */
const THRIFTY_GO = { GOMAXPROCS: '1', GOGC: '400' };
/** A failed assertion, with the block of details below it. */
const FAILURE = /^( *)not ok .*\n(?:\1 {2}.*\n)*/m;

const imports = (path, rigFile) => readFileSync(join(root, path), 'utf8').includes(`/rig/${rigFile}';`);
const needsEngines = (path) => imports(path, 'isolate.js');
// The longest go first, so that the run does not end on one of them alone.
const rank = (path) => (imports(path, 'needs-kubernetes.js') ? 0 : needsEngines(path) ? 1 : 2);

const given = positionals.map((path) => relative(root, resolve(path)));
const files = readdirSync(join(root, 'test'), { recursive: true })
  .map((name) => join('test', name))
  .filter((path) => path.endsWith('.test.js') && !(values.quick && needsEngines(path)))
  .filter((path) => given.length === 0 || given.some((start) => path.startsWith(start)))
  .sort((a, b) => rank(a) - rank(b));
if (files.length === 0) {
  console.error(`No ${values.quick ? 'quick ' : ''}test file is at ${given.join(' or ')}.`);
  process.exit(2);
}
if (files.some(needsEngines)) prepareEngines();

const secondsSince = (start) => Math.round((performance.now() - start) / 1000);

async function runFile(path) {
  const started = performance.now();
  // Given first, the isolation begins before Node has loaded all that the file imports.
  const flags = needsEngines(path) ? ['--import', './test/rig/isolate.js'] : [];
  const { code, output } = await attempt([process.execPath, ...flags, path], {
    cwd: root,
    env: { ...THRIFTY_GO, RIG_QUICK: values.quick && '1' },
  });
  const saved = join(RESULTS, `${path}.tap`);
  mkdirSync(dirname(saved), { recursive: true });
  writeFileSync(saved, output);

  const skip = /^ *ok .* # SKIP (.*)/m.exec(output)?.[1];
  const outcome = code !== 0 ? 'FAIL' : skip ? 'skip' : 'ok';
  console.log(
    `${outcome.padEnd(4)} ${String(secondsSince(started)).padStart(4)} s  ${path}${skip ? `: ${skip}` : ''}`,
  );
  const assertions = output.match(/^ *ok (?!.* # (time=|SKIP ))/gm)?.length ?? 0;
  return { path, outcome, assertions, saved, failure: FAILURE.exec(output)?.[0] ?? output.slice(-3000) };
}

/** A failure in one line, for a log of which only the end is kept: its name, its line, and the diff or what follows. */
function inBrief({ path, failure }) {
  const line = new RegExp(`${path}:\\d+`).exec(failure)?.[0] ?? path;
  const [name, ...details] = failure.trim().split(/\s*\n\s*/);
  const diff = details.filter((detail) => /^[-+](?!--|\+\+)/.test(detail));
  return `FAIL ${line}: ${name.slice(0, 300)}: ${(diff.length > 0 ? diff : details).join(' ').slice(0, 400)}`;
}

rmSync(RESULTS, { recursive: true, force: true });
const started = performance.now();
// Files spend much of their time waiting, so more run at once than there are cores.
const limit = pLimit(Number(values.jobs ?? availableParallelism() + 2));
const results = await Promise.all(files.map((path) => limit(runFile, path)));

const [passed, failed, skipped] = ['ok', 'FAIL', 'skip'].map((wanted) =>
  results.filter(({ outcome }) => outcome === wanted),
);
for (const { saved, failure } of failed)
  console.log(`\nThe first failure in ${relative(root, saved)}:\n${failure.trimEnd()}`);
if (failed.length > 0) console.log(`\n${failed.map(inBrief).join('\n')}`);
const assertions = results.reduce((sum, result) => sum + result.assertions, 0);
console.log(
  `\nOf ${files.length} files, ${passed.length} passed, ${failed.length} failed and ${skipped.length} were skipped: ${assertions} assertions in ${secondsSince(started)} s.`,
);
const mayNotSkip = Boolean(process.env.CI) && skipped.length > 0;
if (mayNotSkip) console.log('CI is set, so a skip is a failure.');
process.exitCode = failed.length > 0 || mayNotSkip ? 1 : 0;
