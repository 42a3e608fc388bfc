// The plan for each way to run an image, from objects as Kubernetes sends them. kubernetes/pods.test.js has real ones.
import t from 'tap';
import { noObjects, parseObject } from '../../../dist/cluster/kubernetes/objects.js';
import { digestOf } from '../../../dist/base/oci/digest.js';
import { describePlanned } from '../../../dist/cluster/rollout/apply/descriptions.js';
import { digestsInUse } from '../../../dist/cluster/rollout/observe/digests-in-use.js';
import { PodImages } from '../../../dist/cluster/rollout/observe/pod-images.js';
import { workloadsIn } from '../../../dist/cluster/rollout/observe/workloads.js';
import { plan } from '../../../dist/cluster/rollout/plan/plan.js';
import { restartPatch } from '../../../dist/cluster/rollout/plan/restart-marks.js';

const APP = 'docker.io/library/app:dev';
const [OLD, NEW, CONFIG] = ['old', 'new', 'config'].map((text) => digestOf(text));
const BUILT = Date.UTC(2030, 0, 1);
const at = (seconds) => new Date(BUILT + seconds * 1000).toISOString();
const [IN, OUT] = ['true', 'false'].map((value) => ({ annotations: { 'autoregistry/rollout': value } }));
const BUILD = {
  id: NEW,
  digests: [NEW, CONFIG],
  fingerprint: 'f',
  cause: 'user',
  since: BUILT,
  movedAt: 7,
  delivered: true,
};

const containers = (imagePullPolicy = 'IfNotPresent', image = 'app:dev') => [
  { name: 'main', image, imagePullPolicy },
];
const running = (digest, since = -100) => ({
  imageID: `app@${digest}`,
  state: { running: { startedAt: at(since) } },
});
const pulling = (reason = 'ImagePullBackOff', message = 'Back-off') => ({
  state: { waiting: { reason, message } },
});
const exit = (exitCode, from, to, reason = 'Error') => ({
  terminated: { exitCode, reason, startedAt: at(from), finishedAt: at(to) },
});
const crashing = (digest) => ({
  imageID: `app@${digest}`,
  restartCount: 1,
  state: { waiting: { reason: 'CrashLoopBackOff' } },
  lastState: exit(3, 1, 2),
});

function pod(name, owner, main, { spec, status, metadata } = {}) {
  const [kind, ownerName] = owner?.split('/') ?? [];
  const ownerReferences = owner && [{ kind, name: ownerName, controller: true }];
  return {
    kind: 'Pod',
    metadata: {
      name,
      ownerReferences,
      labels: { 'pod-template-hash': 'h' },
      creationTimestamp: at(-200),
      ...metadata,
    },
    spec: { nodeName: 'a', containers: containers(), ...spec },
    status: {
      phase: main.imageID ? 'Running' : 'Pending',
      conditions: [{ type: 'Ready', status: main.state.running ? 'True' : 'False' }],
      containerStatuses: [{ name: 'main', ...main }],
      ...status,
    },
  };
}

function controller(kind, metadata, spec, podSpec) {
  const template = { spec: { containers: containers(), ...podSpec } };
  const own = kind === 'CronJob' ? { jobTemplate: { spec: { template } } } : { template, replicas: 1 };
  return {
    kind,
    metadata: { name: 'w', generation: 1, ...metadata },
    spec: { ...own, ...spec },
    status: { observedGeneration: 1 },
  };
}

const deployment = (metadata, main = running(OLD), podSpec = {}, status = {}) => [
  controller('Deployment', metadata, {}, podSpec),
  pod('w-1', 'ReplicaSet/w-h', main, { spec: podSpec, status }),
];

/** The controller as it is after a restart for the build. */
function restarted({ metadata, spec, ...rest }) {
  const patch = restartPatch(rest.kind, { labels: {} }, { [APP]: 'f.7' }, at(0));
  const template = { ...spec.template, ...patch.spec.template };
  return { ...rest, metadata: { ...metadata, ...patch.metadata }, spec: { ...spec, template } };
}

function node(name, digest, more, held) {
  const tags = new Map(digest ? [[APP, { digests: [digest], ...held }]] : []);
  return {
    name,
    addresses: [],
    routes: () => true,
    canDrop: true,
    readAt: Infinity,
    listing: { tags, pulls: [] },
    ...more,
  };
}

/** The states, and the actions with what they wait for, as text. */
function planned(
  items,
  { build, policy, failures = {}, parts = {}, now = 5, seen = new PodImages(new Map()), ...more } = {},
) {
  const objects = noObjects();
  for (const { kind, ...item } of items) {
    const metadata = {
      namespace: kind === 'Namespace' ? '' : 'default',
      uid: item.metadata.name,
      ...item.metadata,
    };
    objects[kind].set(`${metadata.namespace}/${metadata.name}`, parseObject(kind, { ...item, metadata }));
  }
  const { workloads, actions, lookups } = plan({
    kubectlContext: 'dev',
    policy: { rollout: 'annotated', refreshNodes: true, removeOldBuilds: true, prewarm: true, ...policy },
    tags: new Map([[APP, { id: NEW, seenAt: 0, inspected: true, build: { ...BUILD, ...build } }]]),
    history: { replaced: new Map(), wayBack: () => undefined },
    isInUse: (digest) => digestsInUse(objects).has(digest),
    nodes: [node('a', NEW)],
    api: 'watched',
    workloads: workloadsIn(objects, seen),
    partsOf: (digest) => (digest in parts ? parts[digest] : []),
    sentRestart: () => undefined,
    failureOf: (key) => failures[key.split(' ')[0]],
    requests: [],
    now: BUILT + now * 1000,
    ...more,
  });
  const statuses = workloads.map(({ status }) => status);
  const steps = actions.map((action) =>
    [describePlanned(action), ...(action.waitsFor ?? []).map(({ text }) => text)].join(' after '),
  );
  return {
    status: statuses[0],
    states: statuses.map(({ state }) => state).join(),
    steps: steps.join('; '),
    lookups,
  };
}

const RESTART = 'restart default/deployment/w';
const asked = (image) => ({ requests: [{ image, seenAt: 1 }] });
const ALL = { policy: { rollout: 'all' } };

t.test('who is restarted', async (t) => {
  const namespace = (choice) => ({ kind: 'Namespace', metadata: { name: 'default', ...choice } });
  const system = deployment().map((item) => ({
    ...item,
    metadata: { ...item.metadata, namespace: 'kube-system' },
  }));
  const [plain, itsPod] = deployment(IN);
  const undone = [{ ...restarted(plain), spec: plain.spec }, itsPod];
  const mistyped = { annotations: { 'autoregistry/rollout': 'flase' } };
  for (const [title, items, more, outcome] of [
    ['annotated', deployment(IN), {}, RESTART],
    ['not annotated', deployment(), {}, /not opted in/],
    ['under all', deployment(), ALL, RESTART],
    ['under off', deployment(IN), { policy: { rollout: 'off' } }, /rollout is off/],
    ['a system namespace', system, ALL, /not opted in/],
    ['by its namespace', [...deployment(), namespace(IN)], {}, RESTART],
    ['against its namespace', [...deployment(IN), namespace(OUT)], {}, RESTART],
    ['in a namespace that is out', [...deployment(), namespace(OUT)], ALL, /opted out/],
    ['out, and asked for by name', deployment(OUT), asked(APP), /opted out/],
    ['out by its pod', [plain, { ...itsPod, metadata: { ...itsPod.metadata, ...OUT } }], {}, /opted out/],
    ['a mistyped no', deployment(mistyped), ALL, /opted out/],
    ['pulled', deployment(IN), { build: { cause: 'pull' } }, /pulled, not built/],
    [
      'pulled, and a bare rollout',
      deployment(IN),
      { build: { cause: 'pull' }, ...asked() },
      /pulled, not built/,
    ],
    ['pulled, and asked for by name', deployment(), { build: { cause: 'pull' }, ...asked(APP) }, RESTART],
    ['of unknown cause', deployment(IN), { build: { cause: 'unknown' } }, /built or pulled/],
    ['undone', undone, {}, /undone/],
    ['undone, and a bare rollout', undone, asked(), /undone/],
    ['undone, and asked for by name', undone, asked(APP), RESTART],
    ['undone, with our history lost', undone, { build: { movedAt: 0 } }, /undone/],
    ['undone, and the tag left and came back', undone, { build: { movedAt: 8 } }, RESTART],
  ]) {
    const { steps, status } = planned(items, more);
    if (outcome === RESTART) t.same([steps, status.state], [RESTART, 'updating'], title);
    else t.match([steps.length, status.state, status.detail], [0, 'outdated', outcome], title);
  }
  t.equal(planned(deployment(IN), { api: 'lost' }).steps, '', 'nothing while the watch is lost');
});

t.test('what no restart would replace is named with its fix', async (t) => {
  const set = (updateStrategy, more) => [
    controller('StatefulSet', IN, { updateStrategy, ...more }),
    pod('w-5', 'StatefulSet/w', running(OLD)),
  ];
  const ofCronJob = { name: 'w-1', ownerReferences: [{ kind: 'CronJob', name: 'w', controller: true }] };
  const remove = (name) => `kubectl --context dev delete pod ${name}`;
  for (const [kind, items, detail, fix] of [
    [
      'Pod',
      [pod('p', undefined, running(OLD))],
      /without a controller/,
      'kubectl --context dev get pod p -o json | kubectl --context dev replace --force -f -',
    ],
    ['Job', [controller('Job', IN), pod('p', 'Job/w', running(OLD))], /never interrupted/, remove('p')],
    [
      'CronJob',
      [controller('CronJob', IN), controller('Job', ofCronJob), pod('p', 'Job/w-1', running(OLD))],
      /next one gets/,
      remove('p'),
    ],
    [
      'ReplicaSet',
      [controller('ReplicaSet', IN), pod('p', 'ReplicaSet/w', running(OLD))],
      /no rolling restart/,
      remove('p'),
    ],
    ['Cluster', [pod('p', 'Cluster/db', running(OLD))], /no rolling restart/, remove('p')],
    ['StatefulSet', set({ type: 'OnDelete' }), /OnDelete/, remove('w-5')],
    ['StatefulSet', set({ rollingUpdate: { partition: 6 } }), /partition/, remove('w-5')],
    [
      'StatefulSet',
      set({ rollingUpdate: { partition: 1 } }, { ordinals: { start: 5 } }),
      /partition/,
      remove('w-5'),
    ],
    [
      'Deployment',
      [controller('Deployment', IN, { paused: true }), deployment()[1]],
      /paused/,
      'kubectl --context dev rollout resume deployment/w',
    ],
  ]) {
    const { states, status, steps } = planned(items, { ...ALL, ...asked(APP) });
    t.same(
      [states, status.kind, status.fix, steps],
      ['outdated', kind, fix, ''],
      `${kind}: ${status.detail}`,
    );
    t.match(status.detail, detail);
  }
  t.equal(planned(set({ rollingUpdate: { partition: 5 } })).steps, 'restart default/statefulset/w');
  t.equal(planned([controller('CronJob')]).states, 'current');
  t.equal(
    planned([controller('Job'), pod('p', 'Job/w', running(OLD), { status: { phase: 'Succeeded' } })]).states,
    '',
  );
});

t.test('init containers, sidecars and image volumes count', async (t) => {
  const other = containers('IfNotPresent', 'other:1');
  const withInit = (status, more) =>
    deployment(
      IN,
      running(CONFIG),
      { containers: other, initContainers: [{ name: 'init', image: 'app:dev', ...more }] },
      { initContainerStatuses: [{ name: 'init', ...status }] },
    );
  const done = (digest) => ({ imageID: digest, state: exit(0, 1, 2, 'Completed') });
  t.equal(planned(withInit(done(OLD))).steps, RESTART);
  t.equal(planned(withInit(done(NEW))).states, 'current');
  t.equal(planned(withInit(running(OLD), { restartPolicy: 'Always' })).steps, RESTART);
  t.match(planned(withInit(done(NEW), { restartPolicy: 'Always' })).status, {
    state: 'crashing',
    exitCode: 0,
  });

  const withVolume = (main) =>
    deployment(IN, main, { containers: other, volumes: [{ name: 'v', image: { reference: 'app:dev' } }] });
  const stale = { nodes: [node('a', OLD)] };
  t.equal(
    planned(withVolume(running(CONFIG, -5)), stale).steps,
    `drop app:dev from a; ${RESTART} after replacing the copy on a`,
  );
  t.equal(planned(withVolume(running(CONFIG, 0))).states, 'current');
  const unmounted = withVolume(pulling('ErrImagePull', 'failed to pull "app:dev"'));
  t.match(planned(unmounted, { nodes: [node('a')] }), {
    states: /^updating$/,
    steps: /^pull app:dev on a; wake pod/,
  });
});

t.test('an image volume whose pod was starting as the build ended is outdated', async (t) => {
  const volumes = [{ name: 'v', image: { reference: 'app:dev' } }];
  const [creating, started] = [pulling('ContainerCreating'), running(CONFIG, 0)];
  /** Shows the pod as it is `before` the build, and then plans for it as it is `after`. */
  const plannedAfter = (before, after, { nodeName = 'a', ...more } = {}) => {
    const tags = new Map([[APP, { id: OLD }]]);
    const seen = new PodImages(tags);
    const spec = { containers: containers('IfNotPresent', 'other:1'), volumes };
    for (const main of before) planned(deployment(IN, main, { ...spec, nodeName }), { seen });
    tags.set(APP, { id: NEW });
    return planned(deployment(IN, after, spec), { seen, ...more });
  };
  t.equal(plannedAfter([started], started).steps, RESTART, 'it ran, in the second of the build');
  t.equal(plannedAfter([creating], running(CONFIG, 3)).steps, RESTART, 'it pulled before, and started after');
  t.match(plannedAfter([creating], creating), { states: /^updating$/, steps: /^$/ }, 'it has yet to start');
  t.match(
    plannedAfter([creating], started, { parts: { [OLD]: undefined } }),
    { states: /^updating$/, lookups: { length: 1, 0: { do: 'identify', digest: OLD } } },
    'the two builds are compared first',
  );
  for (const [title, ...args] of [
    ['it came after the build', [], started],
    ['it had no node before the build', [creating], started, { nodeName: '' }],
    ['it waited for the image', [creating, pulling('ErrImagePull', 'failed to pull "app:dev"')], started],
    ['it waited for another image', [creating, pulling()], started],
    ['its container has started anew', [creating], { ...running(CONFIG, 3), restartCount: 1 }],
    ['only the attestations differ', [creating], started, { parts: { [OLD]: [CONFIG] } }],
  ])
    t.match(plannedAfter(...args), { states: /^current$/, steps: /^$/ }, title);
  const removal = { build: { cause: 'removal', removed: [OLD] } };
  t.equal(plannedAfter([creating], started, removal).states, '', "a removed tag's id says nothing");
});

t.test('a StatefulSet that is stuck on a crashed pod loses that pod, and only then', async (t) => {
  const set = (choice, spec) => restarted(controller('StatefulSet', choice, { replicas: 2, ...spec }));
  const fresh = { metadata: set().spec.template.metadata };
  const [good, bad] = [running(OLD), crashing(OLD)].map(
    (main) => (ordinal) => pod(`w-${ordinal}`, 'StatefulSet/w', main),
  );
  t.equal(planned([set(IN), good(0), bad(1)]).steps, 'delete pod default/w-1');
  t.equal(planned([set(IN), bad(0), bad(1)]).steps, 'delete pod default/w-0', 'one at a time');
  for (const [title, items, more] of [
    ['while it makes progress', [set(IN), good(0), good(1)]],
    ['when the new build crashes too', [set(IN), bad(0), pod('w-1', 'StatefulSet/w', crashing(NEW), fresh)]],
    [
      'below its partition',
      [set(IN, { updateStrategy: { rollingUpdate: { partition: 1 } } }), bad(0), good(1)],
    ],
    ['before it has seen the restart', [{ ...set(IN), status: {} }, bad(0)]],
    ['after a pull', [set(IN), bad(0)], { build: { cause: 'pull' } }],
    ['when it is opted out', [set(OUT), bad(0)], ALL],
  ])
    t.equal(planned(items, more).steps, '', `not ${title}`);
  t.match(planned([set(), bad(0)], asked(APP)), {
    steps: /^$/,
    status: { state: 'outdated', fix: /delete pod w-0$/ },
  });
});

t.test('a pod that waits for its image is deleted only if it has never run', async (t) => {
  const always = { containers: containers('Always') };
  const [DELETE, WAKE] = ['delete', 'wake'].map((verb) => `${verb} pod default/w-1`);
  const initDone = { initContainerStatuses: [{ name: 'init', state: exit(0, -9, -8) }] };
  for (const [title, items, steps, more] of [
    ['never run', deployment({}, pulling(), always), DELETE],
    ['has run', deployment(IN, { ...pulling(), lastState: exit(0, -9, -8) }, always), WAKE],
    ['its init container has', deployment(IN, pulling(), always, initDone), WAKE],
    [
      'younger than the build',
      deployment(IN, pulling(), always),
      WAKE,
      { build: { since: BUILT - 300_000 } },
    ],
    ['bare', [pod('w-1', undefined, pulling(), { spec: always })], WAKE],
    ["a Job's", [controller('Job', {}, {}, always), pod('w-1', 'Job/w', pulling(), { spec: always })], WAKE],
    ['opted out', deployment(OUT, pulling(), always), ''],
    ['opted out, and its Deployment is gone', deployment(OUT, pulling(), always).slice(1), ''],
    ['under off', deployment(IN, pulling(), always), '', { policy: { rollout: 'off' } }],
  ])
    t.equal(planned(items, more).steps, steps, title);
});

t.test("a node's copy", async (t) => {
  const never = { containers: containers('Never') };
  const removal = { build: { cause: 'removal', removed: [OLD] } };
  const on = (...nodes) => ({ nodes });
  const [DROP, PULL] = ['drop app:dev from a', 'pull app:dev on a'];
  const stranded = deployment({}, { ...pulling(), imageID: `app@${OLD}` });
  for (const [title, items, more, steps] of [
    ['is dropped', [], on(node('a', OLD)), DROP],
    ['also before the build is delivered', [], { ...on(node('a', OLD)), build: { delivered: false } }, DROP],
    ['and while Kubernetes is down', [], { ...on(node('a', OLD)), api: 'lost' }, DROP],
    ['stays if only attestations differ', [], { ...on(node('a', OLD)), parts: { [OLD]: [CONFIG] } }, ''],
    ['stays under refreshNodes: false', [], { ...on(node('a', OLD)), policy: { refreshNodes: false } }, ''],
    ['is pulled over if it was imported', [], on(node('a', OLD, {}, { byHand: true })), PULL],
    ['or if a CronJob never pulls', [controller('CronJob', {}, {}, never)], on(node('a', OLD)), PULL],
    ['is pulled for a pod that stays', deployment(), on(node('a')), PULL],
    ['but never so as to publish it', deployment(), { ...on(node('a')), build: { publishes: true } }, ''],
    ['goes with a removed build', [], { ...on(node('a', OLD)), ...removal }, DROP],
    ['unless it is another image', [], { ...on(node('a', digestOf('third'))), ...removal }, ''],
    ['or was imported', [], { ...on(node('a', OLD, {}, { byHand: true })), ...removal }, ''],
  ])
    t.equal(planned(items, more).steps, steps, title);
  const failing = { build: { delivered: false }, failures: { deliver: 'no space left' } };
  t.match(planned(stranded, { ...on(node('a')), ...failing }).steps, 'put the earlier app:dev back on a');
  t.notMatch(planned(stranded, { ...on(node('a', OLD)), ...failing }).steps, 'drop');
});

t.test('a restart waits for what it depends on, and for nothing else', async (t) => {
  const silent = (name) => node(name, OLD, { readAt: -1, unresponsive: true });
  t.equal(planned(deployment(IN), { nodes: [node('a', NEW), silent('b')] }).steps, RESTART);
  t.equal(
    planned(deployment(IN), { nodes: [silent('a'), node('b', NEW)] }).steps,
    `${RESTART} after reading the images of a`,
  );
  t.equal(
    planned(deployment(IN, running(OLD), { containers: containers('Always') }), { nodes: [silent('a')] })
      .steps,
    RESTART,
  );
  const burst = [...deployment(IN), pod('w-2', 'ReplicaSet/w-h', pulling('ContainerCreating'))];
  const stepsBeside = (seconds) =>
    planned(burst, {
      nodes: [node('a', undefined, { listing: { tags: new Map(), pulls: [BUILT + seconds * 1000] } })],
    }).steps;
  t.same(
    [-2, 2, -7200].map(stepsBeside),
    [`${RESTART} after a is pulling an image`, RESTART, RESTART],
    'a pull counts if it began before the build, and is not long dead',
  );
  const ownPull = node('a', undefined, {
    listing: { tags: new Map(), pulls: [BUILT - 2000] },
    pulling: new Set([APP]),
  });
  t.equal(
    planned(deployment(IN), { nodes: [ownPull] }).steps,
    `${RESTART} after a is pulling an image`,
    'so does our own',
  );
  const failed = planned(deployment(IN), {
    build: { delivered: false },
    failures: { deliver: 'no space left' },
  });
  t.match(failed, {
    steps: `deliver app:dev; ${RESTART} after no space left`,
    status: { state: 'outdated', detail: 'no space left' },
  });
  const unknown = planned(deployment(IN), { parts: { [OLD]: undefined } });
  t.match(
    [unknown.steps.length, unknown.lookups],
    [0, [{ do: 'identify', digest: OLD }]],
    'not before the image is identified',
  );
  t.equal(
    planned(deployment(IN), { parts: { [OLD]: [CONFIG] } }).states,
    'current',
    'another index of the same image',
  );
});

t.test('a crash is told from a recovery, a reboot and an old build', async (t) => {
  const again = (lastState, since) => ({ ...running(NEW, since), restartCount: 1, lastState });
  for (const [title, main, now, state] of [
    ['in its back-off', crashing(NEW), 5, 'crashing'],
    ['between two crashes', again(exit(1, 1, 31), 32), 60, 'crashing'],
    ['once it has outlived its last run', again(exit(1, 1, 31), 32), 80, 'current'],
    ['after a long run', again(exit(1, 1, 901), 902), 903, 'current'],
    ['after a reboot', again(exit(255, 1, 20, 'Unknown'), 30), 31, 'current'],
    ['after the old build crashed', again(exit(1, -9, -8), 3), 4, 'current'],
    ['when it cannot be created', pulling('CreateContainerConfigError', 'no secret'), 5, 'waiting'],
    ['while it is created', pulling('ContainerCreating'), 5, 'updating'],
  ])
    t.equal(planned(deployment(IN, main), { now }).states, state, title);
  const failedJob = (digest) => [
    controller('Job'),
    pod('p', 'Job/w', { imageID: digest, state: exit(2, 1, 2) }, { status: { phase: 'Failed' } }),
  ];
  t.match(planned(failedJob(NEW)).status, { state: 'crashing', exitCode: 2 });
  t.equal(planned(failedJob(OLD)).states, '');
});

t.test("an old image's crash that began after the build is not held against the build", async (t) => {
  const seen = new PodImages(new Map());
  const stateWith = (main) => planned(deployment(IN, main), { seen, now: 9 }).states;
  const again = (restartCount) => ({ ...running(NEW, 8), restartCount, lastState: exit(3, 6, 7) });
  stateWith(crashing(OLD));
  t.equal(stateWith(again(2)), 'current');
  t.equal(stateWith(again(2)), 'current', 'also when the pod is read again');
  t.equal(stateWith(again(3)), 'crashing', "but the next one is the build's own");
  stateWith(crashing(OLD));
  t.equal(stateWith({ ...again(2), state: exit(3, 8, 9) }), 'crashing', 'and so is that of the present run');
});

t.test("a container's own restart policy says whether its exit is a crash", async (t) => {
  const done = { imageID: NEW, state: exit(0, 1, 2, 'Completed') };
  const stateWith = (ofPod, restartPolicy) =>
    planned(
      deployment(IN, done, { restartPolicy: ofPod, containers: [{ ...containers()[0], restartPolicy }] }),
    ).states;
  t.same([stateWith('Always', 'Never'), stateWith('Never', 'Always')], ['current', 'crashing']);
});

t.test('a parallel StatefulSet and a Rollout lose a crashed pod that they would keep', async (t) => {
  const set = restarted(controller('StatefulSet', IN, { podManagementPolicy: 'Parallel' }));
  t.equal(planned([set, pod('w-0', 'StatefulSet/w', crashing(OLD))]).steps, 'delete pod default/w-0');
  const rollout = controller('Rollout', IN);
  const { metadata, spec } = restartPatch('Rollout', { labels: {} }, { [APP]: 'f.7' }, at(0));
  const after = {
    ...rollout,
    metadata: {
      ...rollout.metadata,
      ...metadata,
      annotations: { ...IN.annotations, ...metadata.annotations },
    },
    spec: { ...rollout.spec, ...spec },
  };
  const its = (main) =>
    pod('w-x', 'ReplicaSet/w-r', main, { metadata: { labels: { 'rollouts-pod-template-hash': 'r' } } });
  t.same(
    [
      [rollout, its(running(OLD))],
      [after, its(running(OLD))],
      [after, its(crashing(OLD))],
    ].map((items) => planned(items).steps),
    ['restart default/rollout/w', '', 'delete pod default/w-x'],
  );
});

t.test("a rollout of the user's own is waited for, and is not current before its pods are", async (t) => {
  const rolling = (metadata, status) => ({
    ...controller('Deployment', metadata),
    status: { observedGeneration: 1, replicas: 1, ...status },
  });
  const ofOtherImage = pod('w-1', 'ReplicaSet/w-h', running(OLD), {
    spec: { containers: containers('IfNotPresent', 'app:v1') },
  });
  const conditions = [
    { type: 'ReplicaFailure', status: 'True', message: 'pods "w" is forbidden: exceeded quota' },
  ];
  t.equal(planned([rolling(OUT), deployment()[1]]).states, 'updating');
  t.equal(planned([rolling(OUT, { updatedReplicas: 1 }), deployment()[1]]).states, 'outdated');
  t.equal(planned([rolling(), ofOtherImage]).states, 'updating', 'the template has another tag');
  t.match(planned([rolling({}, { conditions }), ofOtherImage]).status, {
    state: 'waiting',
    detail: 'refused: exceeded quota',
  });
  t.equal(
    planned([rolling({}, { updatedReplicas: 1 }), ofOtherImage]).states,
    '',
    'a webhook has renamed it',
  );
  t.equal(planned([controller('Deployment')]).states, 'updating', 'no pod exists');
  const stopping = (seconds) =>
    pod('w-0', 'ReplicaSet/w-h', running(OLD), { metadata: { deletionTimestamp: at(seconds) } });
  t.same(
    [30, -60].map((seconds) => planned([...deployment(IN, running(NEW)), stopping(seconds)]).status.ready),
    [false, true],
  );
});

t.test("only an operator's quick revert gets pods deleted, one at a time", async (t) => {
  const owned = { ...IN, ownerReferences: [{ kind: 'Database', name: 'd', controller: true }] };
  const undone = (metadata) => {
    const plain = controller('Deployment', metadata, { replicas: 2 });
    return { ...restarted(plain), spec: plain.spec };
  };
  const old = (name) => pod(name, 'ReplicaSet/w-h', running(OLD));
  const sent = (wasReverted) => ({
    sentRestart: () => ({
      marks: { [APP]: 'f.7' },
      resourceVersion: 'earlier',
      pods: ['w-1', 'w-2'],
      sentAt: 0,
      wasReverted,
    }),
  });
  for (const [title, items, more, steps, fix] of [
    ['reverted', [undone(owned), old('w-1'), old('w-2')], sent(true), 'delete pod default/w-1'],
    ['while one is missing', [undone(owned), old('w-2')], sent(true), ''],
    [
      'while its successor crashes',
      [undone(owned), old('w-2'), pod('w-3', 'ReplicaSet/w-h', crashing(NEW))],
      sent(true),
      '',
    ],
    ['a successor with the old image', [undone(owned), old('w-3')], sent(true), '', /delete pod w-3$/],
    ['undone by a person', [undone(owned), old('w-1'), old('w-2')], sent(false), '', /delete pod w-1 w-2$/],
    ['with no owner', [undone(IN), old('w-1'), old('w-2')], sent(true), '', /delete pod w-1 w-2$/],
  ]) {
    const result = planned(items, more);
    t.same([result.steps, fix?.test(result.status.fix) ?? true], [steps, true], title);
  }
});

t.test('where an old copy stays on the node, the advice is the line to change', async (t) => {
  const LINE = /set imagePullPolicy: Always on container main$/;
  const refusing = {
    isShared: true,
    nodes: [node('a', OLD, { canDrop: false, refusesPullPods: true })],
    failures: { refresh: 'refused' },
  };
  const unrefreshed = { nodes: [node('a', OLD)], policy: { refreshNodes: false } };
  for (const [title, items, more] of [
    ['opted in', deployment(IN), refusing],
    ['not opted in', deployment(), refusing],
    ['a CronJob', [controller('CronJob')], refusing],
    ['opted out, under refreshNodes: false', deployment(OUT), unrefreshed],
    ['a CronJob, under refreshNodes: false', [controller('CronJob')], unrefreshed],
  ]) {
    const { state, detail, fix } = planned(items, more).status;
    t.same([state, LINE.test(detail), fix], ['outdated', true, undefined], title);
  }
  const always = deployment(IN, running(OLD), { containers: containers('Always') });
  t.equal(
    planned(always, refusing).steps,
    `pull app:dev on a; ${RESTART}`,
    'one that always pulls does not wait',
  );
  t.equal(planned([controller('CronJob')], { ...refusing, failures: {} }).states, 'updating');
});

t.test('a node is known by its address, and a registry that is not intercepted is named', async (t) => {
  const waiting = deployment(
    IN,
    pulling('ErrImageNeverPull'),
    { nodeName: 'b', containers: containers('Never') },
    { hostIP: '10.0.0.1' },
  );
  const nodes = [
    node('a', undefined, { addresses: ['10.0.0.1'] }),
    node('b', undefined, { addresses: ['10.0.0.2'] }),
  ];
  t.match(planned(waiting, { nodes }).steps, /^pull app:dev on a;/);
  t.equal(planned(waiting, { nodes: [node('c', undefined, { addresses: ['10.0.0.3'] })] }).steps, '');

  const around = (cause) => ({ build: { isUnintercepted: true, cause }, nodes: [node('a', OLD)] });
  t.match(planned(deployment(IN), around('user')), {
    steps: /^$/,
    status: { state: 'outdated', fix: 'autoregistry add docker.io' },
  });
  t.equal(planned(deployment(IN, running(NEW)), around('user')).states, 'current', 'pushed by hand');
  t.equal(planned(deployment(IN), around('pull')).states, '');
});

t.test('which old builds leave a node', async (t) => {
  const REPOSITORY = 'docker.io/library/app';
  const history = { replaced: new Map([[OLD, { names: [APP], digests: [OLD] }]]), wayBack: () => undefined };
  const holding = (repositories, tags = []) => {
    const { listing, ...rest } = node('a', NEW);
    const pulled = new Map([[OLD, repositories.map((repository) => `${repository}@${OLD}`)]]);
    return {
      nodes: [{ ...rest, listing: { ...listing, pulled, tags: new Map([...listing.tags, ...tags]) } }],
    };
  };
  const current = deployment(IN, running(NEW, 1));
  const byDigest = { containers: containers('Never', `app@${OLD}`) };
  const ended = pod(
    'done',
    undefined,
    { imageID: `app@${OLD}`, state: exit(0, -9, -8) },
    { status: { phase: 'Succeeded' } },
  );
  const starting = deployment(IN, { state: { waiting: {} } });
  for (const [title, items, more, isRemoved] of [
    ['replaced twice', current, {}, true],
    ['with no workload', [], {}, true],
    ["under Podman's name", current, holding(['localhost/app']), true],
    ["under Docker Hub's other name", current, holding(['registry-1.docker.io/library/app']), true],
    ['the setting is off', current, { policy: { removeOldBuilds: false } }, false],
    ['nodes are not refreshed', current, { policy: { refreshNodes: false } }, false],
    ['a pod runs it', deployment(OUT), {}, false],
    ['a pod has ended with it', [...current, ended], {}, false],
    ['a CronJob names its digest', [controller('CronJob', {}, {}, byDigest)], {}, false],
    ['a rollout is under way', starting, {}, false],
    ['pods are not known', current, { api: 'lost' }, false],
    [
      'another tag has it',
      current,
      holding([REPOSITORY], [[`${REPOSITORY}:kept`, { digests: [OLD] }]]),
      false,
    ],
    ['it was imported too', current, holding([REPOSITORY, 'import-2030-01-01']), false],
    ['it was pulled from another repository', current, holding(['ghcr.io/acme/app']), false],
    ['we did not deliver it', current, { history: { ...history, replaced: new Map() } }, false],
  ]) {
    const { steps } = planned(items, { history, ...holding([REPOSITORY]), ...more });
    t.equal(/^remove the build \w{12} of app:dev from a$/.test(steps), isRemoved, `${title}: ${steps}`);
  }
});
