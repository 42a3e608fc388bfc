// A kubelet that has moved on since the pod's status was read, which a real one can't be made to do on demand.
// rollout/kubernetes.test.js reads logs from the real one.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { ApiError } from '../../../dist/cluster/kubernetes/api.js';
import { lastLogLines, parseLog } from '../../../dist/cluster/kubernetes/container-log.js';
import { holds } from '../../rig/properties.js';

const at = (second) => Date.UTC(2026, 0, 1, 12, 0, second);
const logAt = (second, ...lines) =>
  lines.map((line) => `${new Date(at(second)).toISOString().replace('Z', '000123Z')} ${line}\n`).join('');
const CRASH = logAt(10, 'starting') + logAt(14, 'no such module');
const OLD_IMAGE = logAt(2, 'serving');
const REMOVED = 'unable to retrieve container logs for containerd://b970bef3';
const NO_FILE = 'failed to try resolving symlinks in path "/var/log/pods/web/main/1.log": no such file';
const NO_SUCH_RUN = new ApiError(400, 'previous terminated container "main" in pod "web" not found');

/** `later` is the present run's log once the previous one has been asked for. */
function read(isPrevious, { previous, present, later = present }) {
  async function get(path) {
    const query = new URL(path, 'https://api').searchParams;
    assert.equal(query.get('timestamps'), 'true');
    const answer = query.get('previous') === 'true' ? previous : present;
    if (query.get('previous') === 'true') present = later;
    if (answer instanceof Error) throw answer;
    return answer;
  }
  const run = { started: at(10), finished: at(14), isPrevious };
  return lastLogLines({ get }, { namespace: 'n', name: 'web' }, 'main', run);
}

for (const isPrevious of [false, true]) {
  await t.test(`the status showed the crash as the ${isPrevious ? 'previous' : 'present'} run`, async (t) => {
    const crash = ['starting', 'no such module'];
    for (const [situation, kubelet, expected] of [
      ['no run since', { previous: NO_SUCH_RUN, present: CRASH }, crash],
      ['the old image ran before it', { previous: OLD_IMAGE, present: CRASH }, crash],
      ['a new run has not written yet', { previous: CRASH, present: '' }, crash],
      ['a new run is starting', { previous: CRASH, present: logAt(16, 'starting') }, crash],
      ['a new run has no log file yet', { previous: CRASH, present: NO_FILE }, crash],
      ['it was removed after another crash', { previous: REMOVED, present: logAt(20, 'again') }, ['again']],
      [
        'it was removed between two reads',
        { previous: REMOVED, present: '', later: logAt(20, 'again') },
        ['again'],
      ],
      ['it wrote nothing', { previous: OLD_IMAGE, present: '' }, []],
    ])
      t.same(await read(isPrevious, kubelet), expected, situation);
    await t.rejects(read(isPrevious, { previous: NO_SUCH_RUN, present: REMOVED }), /can't be read now/);
  });
}

await t.test('a refusal is not taken for a missing run', async (t) => {
  const refusal = new ApiError(403, 'cannot get resource "pods/log"');
  await t.rejects(read(true, { previous: refusal, present: CRASH }), { status: 403 });
});

await t.test("a container may print the kubelet's words, and a node may have a time zone", async (t) => {
  t.same(parseLog(`2026-01-01T20:00:10.000000000+08:00 ${REMOVED}\n`), [{ time: at(10), text: REMOVED }]);
});

await holds(
  t,
  "a log gives back the container's lines, and not an error that follows them",
  [
    fc.array(
      fc.string({ unit: 'binary', maxLength: 40 }).filter((line) => !/[\r\n]/.test(line)),
      { minLength: 1 },
    ),
    fc.constantFrom('', REMOVED, NO_FILE),
    fc.constantFrom('\n', '\r\n'),
  ],
  (lines, error, lineEnd) =>
    assert.deepEqual(
      parseLog(logAt(10, ...lines).replaceAll('\n', lineEnd) + error),
      lines.map((text) => ({ time: at(10), text })),
    ),
);
