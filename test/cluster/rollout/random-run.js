import { sleep, waitFor } from '../../rig/processes.js';
import { seeded } from '../../rig/random.js';
import { podSpec, SERVER, workload } from '../../rig/workloads.js';

const choose = (value) => ({ annotations: { 'autoregistry/rollout': value } });

/** A pod spec whose container has an emptyDir at /data. */
export function withData(image, policy) {
  const spec = podSpec(image, { volumes: [{ name: 'data', emptyDir: {} }] }, policy);
  spec.containers[0].volumeMounts = [{ name: 'data', mountPath: '/data' }];
  return spec;
}

/** Ways to write and read the emptyDir of an app's one pod, from the node. */
export function dataIn(cluster) {
  const fileOf = async (app) =>
    `/var/lib/kubelet/pods/${(await cluster.pods(app))[0].metadata.uid}/volumes/kubernetes.io~empty-dir/data/rows`;
  return {
    write: async (app) => cluster.sh(`echo ${app} > ${await fileOf(app)}`),
    read: async (app) => cluster.sh(`cat ${await fileOf(app)}`).catch(() => 'lost'),
  };
}

/**
 * Random acts of a user on a real cluster. Four workloads hold data that none of them may cost: one whose image is
 * only ever pulled, one that is opted out, one under OnDelete, and a bare pod. A fifth must follow the builds.
 */
export async function randomRun(t, { docker, proxy, cluster, release }, seed, steps) {
  const random = seeded(seed);
  const pick = (items) => items[Math.floor(random() * items.length)];
  const [APP, DB] = ['mixed:dev', 'up.registry.test/mixed-db:1'];
  const data = dataIn(cluster);
  let [mark, serial, builds] = ['m0', 0, 0];
  await docker.build(APP, mark, SERVER);
  await release(DB, 'd0');
  await cluster.create(
    workload('follows', podSpec(APP), choose('true')),
    workload('only-pulled', withData(DB, 'Always'), choose('true')),
    workload('opted-out', withData(APP, 'Always'), choose('false')),
    workload('on-delete', withData(APP), {
      ...choose('true'),
      kind: 'StatefulSet',
      serviceName: 's',
      updateStrategy: { type: 'OnDelete' },
    }),
    {
      apiVersion: 'v1',
      kind: 'Pod',
      metadata: { name: 'alone', labels: { app: 'alone' }, ...choose('true') },
      spec: withData(APP, 'Never'),
    },
  );
  const keepers = ['only-pulled', 'opted-out', 'on-delete', 'alone'];
  await cluster.runs('follows', mark);
  for (const app of keepers)
    await cluster.runs(app, app === 'only-pulled' ? 'd0' : mark).then(() => data.write(app));

  const build = (prefix) => async () => {
    await docker.build(APP, (mark = `${prefix}${++serial}`), SERVER);
    builds++;
  };
  const killContainer = async (app) => {
    const [{ status }] = await cluster.pods(app);
    const id = status.containerStatuses[0].containerID.replace(/.*\//, '');
    await cluster.sh(`ctr -n k8s.io tasks kill -s KILL ${id}`).catch(() => {});
  };
  let [restarts, isDown] = [0, false];
  const stopProxy = async () => {
    if (isDown) return;
    await proxy.stop(pick(['SIGTERM', 'SIGKILL']));
    restarts += proxy.events('rollout').filter((line) => line.workload.endsWith('/follows')).length;
    isDown = true;
  };
  const startProxy = () =>
    stopProxy()
      .then(() => proxy.start())
      .then(() => (isDown = false));
  const acts = {
    build: build('m'),
    'build again': build('m'),
    'build a crash': build('crash'),
    pull: () => release(DB, `d${++serial}`).then(() => docker('pull', DB)),
    'remove the pulled image': () => docker.attempt('rmi', DB),
    undo: () => cluster.kubectl('rollout', 'undo', 'deployment/follows').catch(() => {}),
    'kill a container': () => killContainer(pick(keepers)),
    'stop the proxy': stopProxy,
    'start the proxy': startProxy,
    rollout: () => proxy.cli('rollout'),
  };
  const done = [];
  while (done.length < steps) {
    done.push(pick(Object.keys(acts)));
    await acts[done.at(-1)]();
    await sleep(pick([0, 200, 2000]));
  }
  t.comment(done.join(', '));
  if (isDown) await startProxy();
  await acts.build();
  await cluster.runs('follows', mark);
  const stateOf = async () =>
    (await (await proxy.operations()).clusters())[0].workloads.find(({ name }) => name === 'follows');
  await waitFor('its state', async () => (await stateOf()).ready, 60, 300);
  t.same(await Promise.all(keepers.map(data.read)), keepers, 'no data is lost');
  await startProxy();
  t.ok(restarts >= 1 && restarts <= builds, `${restarts} restarts for ${builds} builds`);
}
