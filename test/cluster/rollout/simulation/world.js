import { defaultTimeouts } from '../../../../dist/base/timeouts.js';
import { seeded } from '../../../rig/random.js';
import { useVirtualClock } from './clock.js';
import { SimulatedCluster } from './cluster.js';
import { SimulatedDaemon } from './daemon.js';
import { SimulatedNode } from './node.js';
import { Rules } from './rules.js';

const NAMES = ['docker.io/library/web:dev', 'docker.io/library/db:16', 'ghcr.io/acme/api:dev'];
const MINUTE = 60_000;
const MOST_WORKLOADS = 5;

/** The real reconciler, with its plan, queue and tag history, between a simulated daemon and cluster. */
class World {
  daemon = new SimulatedDaemon(this);
  cluster = new SimulatedCluster(this);
  nodes = ['a', 'b'].map((name) => new SimulatedNode(name, this));
  /** What the proxy has asked of anything. */
  calls = 0;
  serial = 0;
  trace = [];

  constructor(product, seed, isShared) {
    const random = seeded(seed);
    Object.assign(this, { product, isShared });
    this.rules = new Rules(this, isShared);
    this.chance = (share) => random() < share;
    this.between = (least, most) => least + Math.floor(random() * (most - least));
    this.pick = (items) => items[this.between(0, items.length)];
    this.policy = {
      rollout: this.pick(['annotated', 'all']),
      refreshNodes: true,
      removeOldBuilds: true,
      prewarm: !isShared,
    };
    Object.assign(this, useVirtualClock());
  }

  workloads = () => [...this.cluster.objects].filter(({ owner, isPullPod }) => !owner && !isPullPod);
  controllers = () => this.cluster.all('Deployment', 'StatefulSet');

  startProxy() {
    const { BuildHistory, DaemonTags, PullPodRunner, Reconciler, SharedNodes } = this.product;
    const proxy = (this.proxy = {});
    // A call takes time each way, and a proxy that was killed meanwhile never hears the answer.
    const pause = () =>
      this.sleep(this.between(1, 30)).then(() => this.proxy === proxy || new Promise(() => {}));
    const call =
      (work) =>
      async (...args) => {
        this.calls++;
        await pause();
        try {
          return await work(...args);
        } finally {
          await pause();
        }
      };
    const saved = (name) => ({
      load: async () => structuredClone(this[name]),
      save: (state) => this.proxy === proxy && (this[name] = state),
    });
    const daemon = (proxy.tags = new DaemonTags(this.daemon.source(call), saved('history')));
    const history = (proxy.history = new BuildHistory(saved('builds'), structuredClone(this.builds)));
    const changed = () => (shared?.runner.clusterChanged(), proxy.reconciler.clusterChanged());
    const watch = this.cluster.watch(call, changed);
    const shared = this.isShared
      ? new SharedNodes(new PullPodRunner(watch, 'default', 'me', defaultTimeouts), saved('copies'), changed)
      : undefined;
    proxy.reconciler = new Reconciler({
      kubectlContext: 'dev',
      daemon,
      history,
      watch,
      shared,
      timeouts: defaultTimeouts,
      policy: () => this.policy,
    });
    proxy.reconciler.on('acted', (_, { text }) => this.note(`  proxy: ${text}`));
    proxy.reconciler.setNodes(
      (shared ? [] : this.nodes).map((node) => ({
        id: node.name,
        name: node.name,
        addresses: [],
        routes: () => true,
        images: node.images(call),
      })),
    );
    this.daemon.listener = (event) => (daemon.heard(event), this.daemon.record(history));
    this.daemon.record(history);
    void daemon.look();
  }

  stopProxy() {
    this.proxy?.reconciler.stop();
    this.cluster.watcher = undefined;
    this.proxy = this.daemon.listener = undefined;
  }

  note(text) {
    this.trace = [...this.trace.slice(-(process.env.TRACE ?? 40)), `${(Date.now() % 1e8) / 1000} ${text}`];
  }

  apply() {
    const { pick, chance, cluster } = this;
    if (this.workloads().length >= MOST_WORKLOADS) {
      const gone = pick(this.workloads());
      for (const object of new Set([gone, ...cluster.podsOf(gone)])) cluster.save(object, true);
    }
    const containers = [...new Set([pick(NAMES), ...(chance(0.25) ? [pick(NAMES)] : [])])].map(
      (image, index) => ({
        name: `c${index}`,
        image,
        imagePullPolicy: pick(['IfNotPresent', 'IfNotPresent', 'Always', 'Never']),
      }),
    );
    const [kind, template] = [
      pick(['Deployment', 'Deployment', 'StatefulSet', 'StatefulSet', 'Pod']),
      { spec: { containers } },
    ];
    const [name, choice] = [
      `${kind.toLowerCase()}${++this.serial}`,
      pick(['true', 'true', 'false', undefined]),
    ];
    const metadata = { annotations: choice ? { 'autoregistry/rollout': choice } : {} };
    const type = chance(0.2) ? 'OnDelete' : 'RollingUpdate';
    const more = kind === 'StatefulSet' ? { replicas: 2, updateStrategy: { type } } : { replicas: 1 };
    if (kind === 'Pod') cluster.createPod(name, { ...template, metadata });
    else cluster.create(kind, name, { template, ...more }, { metadata });
    return `${name} ${choice} ${more.updateStrategy?.type ?? ''} ${containers.map((one) => `${one.image} ${one.imagePullPolicy}`)}`;
  }

  /** What a user or a fault can do, with how often. Each says what it did. */
  steps(name) {
    const { pick, chance, daemon, cluster } = this;
    const [held, owner, node] = [daemon.tags.get(name)?.image, pick(this.controllers()), pick(this.nodes)];
    const fresh = (kind) => daemon.newImage(`${kind}${++this.serial}`);
    const set = (image, action) =>
      image && (daemon.setTag(name, image, action), `${name} ${image.content} ${image.id.slice(7, 11)}`);
    const toggle = (members, member) =>
      `${member} ${members.delete(member) ? 'off' : (members.add(member), 'on')}`;
    const earlier = () => pick([...daemon.images.values()].slice(-6));
    const edit = (change) => owner && (cluster.edit(owner, change), owner.metadata.name);
    return {
      build: [10, () => set(fresh(chance(0.2) ? 'crash' : 'good'), 'tag')],
      rebuild: [2, () => set(held && daemon.newImage(held.content), 'tag')],
      tag: [3, () => set(earlier(), 'tag')],
      goBack: [
        2,
        () => {
          const [{ after } = {}, ...others] = this.proxy?.history.of(name).toReversed() ?? [];
          const { number, id } = others.find((build) => build.number === after) ?? {};
          return id && (this.proxy.history.returned(name, number, id), set(daemon.images.get(id), 'tag'));
        },
      ],
      load: [1, () => set(fresh('good'), 'load')],
      push: [1, () => held && (daemon.publish(name, held), name)],
      pull: [
        5,
        () => (chance(0.7) && daemon.publish(name, fresh('release')), set(daemon.upstream.get(name), 'pull')),
      ],
      remove: [2, () => (daemon.remove(name), name)],
      import: [
        1,
        () =>
          held &&
          !this.isShared &&
          (node.tags.set(name, { image: held, byHand: true, importedAt: Date.now() }),
          `${name} ${node.name}`),
      ],
      apply: [4, () => this.apply()],
      undo: [
        4,
        () =>
          owner?.history.length > 0 &&
          edit(() => (Object.assign(owner, { undoneAt: Date.now() }).spec.template = owner.history.pop())),
      ],
      choose: [
        2,
        () =>
          edit(() => {
            owner.choseAt = Date.now();
            owner.metadata.annotations['autoregistry/rollout'] = pick(['true', 'false']);
          }),
      ],
      crash: [
        4,
        () => {
          const pod = pick(
            cluster.all('Pod').filter(({ status }) => status.containerStatuses[0]?.state.running),
          );
          return pod && (cluster.crash(pod, 0, this.between(100, 20_000)), pod.metadata.name);
        },
      ],
      proxy: [
        3,
        () => {
          const stays = this.proxy && chance(0.5);
          this.stopProxy();
          if (!stays) this.startProxy();
          return stays ? 'stopped' : 'started';
        },
      ],
      freeze: [0.4, () => (node.setFrozen(!node.frozen), `${node.name} ${node.frozen}`)],
      outage: [0.4, () => this.proxy && (cluster.setDown(!cluster.down), String(cluster.down))],
      refuse: [0.5, () => owner && toggle(cluster.refused, owner.metadata.name)],
      undeliverable: [0.7, () => toggle(daemon.undeliverable, name)],
    };
  }

  async step() {
    const steps = Object.entries(this.steps(this.pick(NAMES)));
    const [title, [, run]] = this.pick(steps.flatMap((step) => Array(step[1][0] * 10).fill(step)));
    const done = run();
    if (done) this.note(`${title} ${done}`);
    await this.advance(this.pick([5, 50, 300, 1000, 5000, 30_000]));
  }

  /** Ends every fault, waits, and checks that all is done, and that nothing more happens then. */
  async comeToRest() {
    this.note('all is well from here');
    for (const node of this.nodes) node.setFrozen(false);
    this.daemon.undeliverable.clear();
    this.cluster.refused.clear();
    if (!this.proxy) this.startProxy();
    this.cluster.setDown(false);
    await this.advance(MINUTE);
    // An event that was lost leaves nothing to wake the proxy. Any command does.
    void this.proxy.tags.look();
    this.daemon.record(this.proxy.history);
    await this.advance(30 * MINUTE);
    const { workloads, actions } = this.product.plan(this.proxy.reconciler.observe());
    this.rules.atRest(workloads.map(({ status }) => status));
    const { calls } = this;
    await this.advance(10 * MINUTE);
    this.rules.require(
      actions.length === 0 && this.calls === calls,
      `it goes on at rest: ${actions.map(({ key }) => key)}`,
    );
  }
}

const STEPS_IN_A_WORLD = 200;
const STEPS_BETWEEN_RESTS = 20;

/** Gives the first broken rule with the steps that led to it, and how often each act was seen. */
export async function simulate(product, seed, steps, { isShared = false, rule = /./ } = {}) {
  const counts = {};
  for (let done = 0; done < steps;) {
    const world = new World(product, `${seed} ${done}`, isShared);
    try {
      world.startProxy();
      do {
        await world.step();
        if (++done % STEPS_BETWEEN_RESTS === 0) await world.comeToRest();
        const broken = world.rules.broken.find((text) => rule.test(text));
        if (broken) return { broken, step: done, trace: world.trace.join('\n'), counts };
      } while (done % STEPS_IN_A_WORLD !== 0);
    } finally {
      world.stopProxy();
      world.restore();
    }
    for (const [act, count] of Object.entries(world.rules.counts)) counts[act] = (counts[act] ?? 0) + count;
  }
  return { counts };
}
