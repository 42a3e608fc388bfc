import { ApiError } from '../../../../dist/cluster/kubernetes/api.js';
import { KINDS, noObjects, parseObject } from '../../../../dist/cluster/kubernetes/objects.js';
import { formatImageName, parseImageName } from '../../../../dist/base/oci/reference.js';

export const LONGEST_WATCH_LAG = 400;
const KUBELET_BACK_OFF = 300_000;

const clock = () => new Date(Math.floor(Date.now() / 1000) * 1000).toISOString();
export const isReady = (pod) => pod.status.conditions[0]?.status === 'True';
export const nameOf = ({ image }) => formatImageName(parseImageName(image));
export const isOfTemplate = (pod, owner) => pod.template === JSON.stringify(owner.spec.template);

function merge(target, patch) {
  for (const [key, value] of Object.entries(patch)) {
    if (value === null) delete target[key];
    else if (Array.isArray(value))
      for (const item of value)
        merge(
          target[key].find(({ name }) => name === item.name),
          item,
        );
    else if (typeof value === 'object') merge((target[key] ??= {}), value);
    else target[key] = value;
  }
}

/** An API server with lagging watches, the Deployment and StatefulSet controllers, and kubelets. */
export class SimulatedCluster {
  objects = new Set();
  version = 0;
  /** The names whose patches a webhook refuses. */
  refused = new Set();
  down = false;
  watcher;

  constructor(world) {
    this.world = world;
  }

  all = (...kinds) => [...this.objects].filter(({ kind }) => kinds.includes(kind));
  podsOf = (owner) => (owner.kind === 'Pod' ? [owner] : this.all('Pod').filter((pod) => pod.owner === owner));

  save(object, isDeleted = false) {
    object.metadata.resourceVersion = String(++this.version);
    this.objects[isDeleted ? 'delete' : 'add'](object);
    this.watcher?.(object, isDeleted);
    const owner = object.owner ?? object;
    if (owner.kind !== 'Pod') setTimeout(() => this.control(owner), this.world.between(10, 200));
  }

  create(kind, name, spec, more = {}) {
    const metadata = {
      name,
      namespace: 'default',
      uid: `uid${++this.version}`,
      generation: 1,
      creationTimestamp: clock(),
    };
    const object = {
      kind,
      spec,
      status: {},
      history: [],
      ...more,
      metadata: { ...metadata, ...more.metadata },
    };
    this.save(object);
    return object;
  }

  createPod(name, template, owner) {
    const node = this.world.pick(this.world.nodes);
    const spec = { ...structuredClone(template.spec), nodeName: node.name };
    const ownerReferences = owner && [
      {
        kind: owner.kind.replace('Deployment', 'ReplicaSet'),
        name: owner.metadata.name + (owner.kind === 'Deployment' ? '-h' : ''),
        controller: true,
      },
    ];
    const metadata = {
      ownerReferences,
      labels: { 'pod-template-hash': 'h' },
      annotations: { ...template.metadata?.annotations },
    };
    const containerStatuses = spec.containers.map(({ name }) => ({
      name,
      restartCount: 0,
      state: { waiting: {} },
    }));
    const status = { phase: 'Pending', conditions: [], containerStatuses };
    const pod = this.create('Pod', name, spec, {
      metadata,
      status,
      owner,
      node,
      template: JSON.stringify(template),
      runs: [],
      turns: [],
    });
    for (const index of spec.containers.keys()) this.startLater(pod, index, this.world.between(50, 600));
    return pod;
  }

  /** Its command does not exist, so it ends as soon as its node has pulled. */
  createPullPod({ metadata, spec }) {
    const [node, status] = [
      this.world.nodes.find(({ name }) => name === spec.nodeName),
      { containerStatuses: [] },
    ];
    const pod = this.create('Pod', metadata.name, spec, { metadata, status, isPullPod: true, runs: [] });
    const start = async () => {
      if (node.frozen) return setTimeout(start, 2000);
      if (!this.objects.has(pod)) return;
      const name = nameOf(spec.containers[0]);
      const image = await node.pull(name).catch(() => undefined);
      const state = image
        ? { terminated: { exitCode: 128, finishedAt: clock() } }
        : { waiting: { reason: 'ErrImagePull' } };
      status.containerStatuses = [{ name: 'pull', imageID: image && `${name}@${image.id}`, state }];
      if (this.objects.has(pod)) this.save(pod);
    };
    setTimeout(start, this.world.between(50, 600));
  }

  /** Changes a controller as its user would. */
  edit(owner, change) {
    const before = JSON.stringify(owner.spec.template);
    change(owner);
    if (JSON.stringify(owner.spec.template) !== before) owner.history.push(JSON.parse(before));
    owner.metadata.generation++;
    this.save(owner);
  }

  control(owner) {
    if (!this.objects.has(owner)) return;
    const { metadata, spec, status } = owner;
    if (status.observedGeneration !== metadata.generation) {
      status.observedGeneration = metadata.generation;
      return this.save(owner);
    }
    const pods = this.podsOf(owner);
    const old = pods.filter((pod) => !isOfTemplate(pod, owner));
    if (owner.kind === 'Deployment') {
      const updated = pods.find((pod) => !old.includes(pod));
      if (!updated) this.createPod(`${metadata.name}-${this.version}`, spec.template, owner);
      for (const pod of old) if (!isReady(pod) || (updated && isReady(updated))) this.save(pod, true);
      return;
    }
    for (let ordinal = 0; ordinal < spec.replicas; ordinal++) {
      const pod = pods.find((other) => other.metadata.name === `${metadata.name}-${ordinal}`);
      if (!pod) return void this.createPod(`${metadata.name}-${ordinal}`, spec.template, owner);
      if (!isReady(pod)) return;
    }
    const last = old.sort((a, b) => a.metadata.name.localeCompare(b.metadata.name)).at(-1);
    if (last && spec.updateStrategy.type === 'RollingUpdate') this.save(last, true);
  }

  startLater(pod, index, delay) {
    clearTimeout(pod.turns[index]);
    pod.turns[index] = setTimeout(() => void this.start(pod, index), delay);
  }

  async start(pod, index) {
    if (!this.objects.has(pod)) return;
    const [{ node }, container] = [pod, pod.spec.containers[index]];
    if (node.frozen) return this.startLater(pod, index, 2000);
    const [name, policy] = [nameOf(container), container.imagePullPolicy];
    let image = policy === 'Always' ? undefined : node.tags.get(name)?.image;
    if (!image && policy !== 'Never') image = await node.pull(name).catch(() => undefined);
    if (!this.objects.has(pod) || pod.status.containerStatuses[index].state.running) return;
    if (!image) {
      this.setState(pod, index, {
        waiting: { reason: policy === 'Never' ? 'ErrImageNeverPull' : 'ImagePullBackOff' },
      });
      return this.startLater(pod, index, KUBELET_BACK_OFF);
    }
    pod.runs[index] = { image, since: Date.now() };
    pod.status.phase = 'Running';
    pod.status.containerStatuses[index].imageID = `${name}@${image.id}`;
    if (image.content.startsWith('crash')) return this.crash(pod, index, KUBELET_BACK_OFF);
    this.setState(pod, index, { running: { startedAt: clock() } });
  }

  crash(pod, index, backOff) {
    const status = pod.status.containerStatuses[index];
    status.restartCount++;
    status.lastState = {
      terminated: { exitCode: 3, startedAt: status.state.running?.startedAt ?? clock(), finishedAt: clock() },
    };
    this.setState(pod, index, { waiting: { reason: 'CrashLoopBackOff' } });
    this.startLater(pod, index, backOff);
  }

  setState(pod, index, state) {
    const statuses = pod.status.containerStatuses;
    statuses[index].state = state;
    pod.status.conditions = [
      { type: 'Ready', status: statuses.every(({ state }) => state.running) ? 'True' : 'False' },
    ];
    this.save(pod);
  }

  /** The object, if the request's preconditions hold. */
  target(kind, { name }, { uid, resourceVersion } = {}) {
    if (this.down) throw new Error('connection refused');
    if (this.refused.has(name)) throw new ApiError(400, 'admission webhook denied the request');
    const object = this.all(kind).find(({ metadata }) => metadata.name === name);
    if (!object) throw new ApiError(404, 'not found');
    const { metadata } = object;
    if (
      (uid ?? metadata.uid) !== metadata.uid ||
      (resourceVersion ?? metadata.resourceVersion) !== metadata.resourceVersion
    )
      throw new ApiError(409, 'the object has been modified');
    return object;
  }

  /** As `ClusterWatch` is to a real cluster. */
  watch(call, changed) {
    const { rules, between } = this.world;
    const api = {
      create: call((kind, namespace, pod) => {
        if (this.down) throw new Error('connection refused');
        rules.counts.pull++;
        this.createPullPod(pod);
      }),
      patch: call((kind, metadata, patch) => {
        const object = this.target(kind, metadata, patch.metadata);
        if (kind !== 'Pod')
          return (rules.restart(object, patch), this.edit(object, () => merge(object, patch)));
        rules.wake(object);
        merge(object, patch);
        this.save(object);
        // The back-off is kept by spelling, and skipped for an image that the node has.
        for (const [index, container] of object.spec.containers.entries()) {
          const isRespelled = patch.spec?.containers[0].name === container.name;
          const isThere = container.imagePullPolicy !== 'Always' && object.node.tags.has(nameOf(container));
          const waitsForImage = /Image/.test(object.status.containerStatuses[index].state.waiting?.reason);
          if (waitsForImage && (isRespelled || isThere)) this.startLater(object, index, 100);
        }
      }),
      delete: call((kind, metadata, { preconditions }) => {
        const pod = this.target(kind, metadata, preconditions);
        if (!pod.isPullPod) rules.delete(pod);
        this.save(pod, true);
      }),
    };
    const watch = { objects: noObjects() };
    const copyOf = ({ kind, metadata, spec, status }) => parseObject(kind, { metadata, spec, status });
    const take = (kind, copy, isDeleted) => {
      watch.objects[kind][isDeleted ? 'delete' : 'set'](`default/${copy.metadata.name}`, copy);
      watch.objects = { ...watch.objects };
      changed();
    };
    // Each kind has a watch of its own, which keeps its order.
    const arrival = Object.fromEntries(KINDS.map((kind) => [kind, 0]));
    this.watcher = (object, isDeleted) => {
      const [{ kind }, copy] = [object, copyOf(object)];
      arrival[kind] = Math.max(arrival[kind], Date.now() + between(1, LONGEST_WATCH_LAG));
      setTimeout(take, arrival[kind] - Date.now(), kind, copy, isDeleted);
    };
    let isListed = false;
    this.setDown = (down) => {
      if (this.down || down) this.downAt = Date.now();
      this.down = down;
      if (!isListed) return;
      Object.assign(
        watch,
        down ? { api: undefined, problem: { text: 'down' } } : { api, problem: undefined },
      );
      changed();
    };
    const { watcher } = this;
    setTimeout(
      () => {
        if (watcher !== this.watcher) return;
        for (const object of this.objects) take(object.kind, copyOf(object));
        isListed = true;
        this.setDown(this.down);
      },
      between(200, 1500),
    );
    return watch;
  }
}
