// What a real cluster can't be made to do on demand to a pull pod. team/gateway/kubernetes.test.js has real ones.
import t from 'tap';
import { digestOf } from '../../../dist/base/oci/digest.js';
import { ApiError } from '../../../dist/cluster/kubernetes/api.js';
import { noObjects, parseObject } from '../../../dist/cluster/kubernetes/objects.js';
import { PullPodRunner } from '../../../dist/cluster/rollout/observe/shared/pull-pod-runner.js';
import { SharedNodes } from '../../../dist/cluster/rollout/observe/shared/shared-nodes.js';
import { waitFor } from '../../rig/processes.js';
import { testTimeouts } from '../../rig/timeouts.js';

const [IMAGE, OLD, NEW] = ['r.test/app:dev', digestOf('old'), digestOf('new')];
const withContainer = (status) => ({ hostIP: '10.0.0.1', containerStatuses: [{ name: 'pull', ...status }] });
const PULLED = withContainer({ imageID: `r.test/app@${NEW}` });

/** Two nodes that have an old copy. `admit` may throw, as the API server would. */
async function cluster({ admit = () => {}, mayDelete = true, timeouts } = {}) {
  const objects = noObjects();
  const pods = objects.Pod;
  const api = {
    async create(kind, namespace, pod) {
      admit(pod, pods);
      pods.set(`n/${pod.metadata.name}`, {
        ...pod,
        ...parseObject(kind, { ...pod, metadata: { ...pod.metadata, uid: 'u' }, status: {} }),
      });
      runner.clusterChanged();
    },
    async delete(kind, { name }) {
      if (!mayDelete) throw new ApiError(403, 'alice cannot delete pods');
      if (!pods.delete(`n/${name}`)) throw new ApiError(404, 'not found');
    },
  };
  const runner = new PullPodRunner({ api, objects }, 'n', 'me', { ...testTimeouts, ...timeouts });
  const model = { resources: { limits: { memory: '1Gi' } } };
  let saved = ['a', 'b'].map((node) => ({ node, image: IMAGE, digest: OLD, at: Date.now(), model }));
  const nodes = new SharedNodes(
    runner,
    { load: async () => saved, save: (copies) => (saved = copies), saved() {} },
    () => {},
  );
  await nodes.loaded;
  const created = () => waitFor('a pod', () => [...pods.values()][0]);
  return {
    nodes,
    pods,
    created,
    saved: () =>
      saved
        .map(({ node, digest }) => `${node} ${{ [OLD]: 'old', [NEW]: 'new' }[digest] ?? 'unknown'}`)
        .sort(),
    pull: (node = 'a') => nodes.pull(node, IMAGE, NEW),
    async report(status) {
      const pod = await created();
      if (status) pod.status = { ...pod.status, ...status };
      else pods.clear();
      runner.clusterChanged();
    },
  };
}

t.test('however it ends, the pod goes, and the record says what is known', async (t) => {
  for (const [status, outcome, record, isRefusal] of [
    [PULLED, /^sha256/, ['a new', 'b old'], false],
    [
      withContainer({ state: { waiting: { reason: 'ErrImagePull', message: 'denied' } } }),
      /cannot pull it on a: denied/,
      ['a unknown', 'b old'],
      false,
    ],
    [{ phase: 'Failed', message: 'OutOfpods' }, /is refused \(OutOfpods\)/, ['a old', 'b old'], true],
    // Kubernetes deletes the pods of a node that is gone.
    [undefined, /the pod was deleted/, ['b old']],
  ]) {
    const { nodes, pods, pull, report, saved } = await cluster();
    const [said] = await Promise.all([pull().catch(({ message }) => message), report(status)]);
    t.match(said, outcome);
    t.strictSame(
      [pods.size, saved(), nodes.snapshots.find(({ name }) => name === 'a')?.refusesPullPods],
      [0, record, isRefusal],
    );
  }
});

t.test('a node that takes no pod holds nothing up, and a stop leaves no pod', async (t) => {
  const { nodes, pods, pull } = await cluster({ timeouts: { pullPodTaken: 20 } });
  const pulling = t.rejects(pull(), /the proxy stopped/);
  await waitFor('it to count as unresponsive', () => nodes.snapshots.some((node) => node.unresponsive));
  await Promise.all([nodes.stop(), pulling]);
  t.equal(pods.size, 0);
});

t.test('a pod that could not be deleted is not created', async (t) => {
  const { pods, pull } = await cluster({ mayDelete: false });
  await t.rejects(pull(), /is refused \(alice cannot delete pods\)/);
  t.equal(pods.size, 0);
});

t.test("a limit range gets the user's own sizes, and a quota for one pod gets them in turn", async (t) => {
  const { pull, report, saved, pods } = await cluster({
    admit({ spec }, existing) {
      if (spec.containers[0].resources.limits.memory !== '1Gi')
        throw new ApiError(403, 'minimum memory is 1Gi');
      if (existing.size > 0) throw new ApiError(403, 'exceeded quota');
    },
  });
  const [first, second] = [pull('a'), pull('b')];
  await waitFor('the first', () => pods.size);
  await Promise.all([report(PULLED), first]);
  await Promise.all([report(PULLED), second]);
  t.same(saved(), ['a new', 'b new']);
});
