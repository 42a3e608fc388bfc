// docs/rollouts.md's promises, checked against what is really so in the simulation and not against the proxy's view.
import { digestOf, hashName } from '../../../../dist/base/oci/digest.js';
import { isOfTemplate, isReady, LONGEST_WATCH_LAG, nameOf } from './cluster.js';

/** How long the proxy may go on acting on what it read before. */
const REACTION = 2000;

const fingerprintOf = (content) => hashName(digestOf(content)).slice(0, 12);
const choiceOf = ({ metadata }) => metadata.annotations?.['autoregistry/rollout'];
const containersOf = (owner) => (owner.spec.template?.spec ?? owner.spec).containers;

export class Rules {
  broken = [];
  removed = new Set();

  constructor(world, isShared) {
    this.world = world;
    this.counts = {
      restart: 0,
      delete: 0,
      wake: 0,
      [isShared ? 'pull' : 'drop']: 0,
      ...(!isShared && { remove: 0 }),
    };
  }

  require(condition, text) {
    if (!condition) this.broken.push(text);
  }

  isOptedIn = (owner) => (choiceOf(owner) ?? String(this.world.policy.rollout === 'all')) === 'true';

  /** A pod and its workload come by different watches, so an opt-out takes a moment to cover the pods. */
  hasChoiceArrived = (owner) => Date.now() - (owner.choseAt ?? 0) > LONGEST_WATCH_LAG + 100;

  /** The user's own move of a tag to this content, unless the proxy has known for a while of a later move. */
  buildsOf(name, fingerprint) {
    const moves = this.world.daemon.moves.filter((move) => move.name === name);
    const from = moves.findLastIndex(({ readAt }) => readAt < Date.now() - REACTION);
    const fits = (move) => move.content && fingerprintOf(move.content) === fingerprint;
    // A tag that left its content and came back unseen has not moved, for all that the proxy can tell.
    const unseen = moves
      .slice(0, from)
      .slice(moves.slice(0, from).findLastIndex((move) => move.readAt && !fits(move)) + 1);
    const candidates =
      from >= 0 && fits(moves[from]) ? [...unseen, ...moves.slice(from)] : moves.slice(Math.max(from, 0));
    return candidates.filter((move) => fits(move) && move.byUser);
  }

  restart(owner, patch) {
    this.counts.restart++;
    const { name } = owner.metadata;
    this.require(this.isOptedIn(owner), `restarted ${name}, which is not opted in`);
    this.require(
      owner.spec.updateStrategy?.type !== 'OnDelete',
      `restarted ${name}, which that does not help`,
    );
    const marks = Object.entries(JSON.parse(patch.spec.template.metadata.annotations['autoregistry/builds']));
    const builds = marks.flatMap(([image, fingerprint]) => this.buildsOf(image, fingerprint));
    owner.restartedFor ??= new Set();
    this.require(builds.length > 0, `restarted ${name} for no build of the user's`);
    this.require(
      builds.length === 0 || builds.some((move) => !owner.restartedFor.has(move)),
      `restarted ${name} twice for one build`,
    );
    for (const [image, fingerprint] of marks) {
      const fresh = this.buildsOf(image, fingerprint).filter((move) => !owner.restartedFor.has(move));
      // A move that the proxy has not read yet may get a restart of its own.
      for (const move of fresh.filter(({ readAt }, index) => index === 0 || readAt < Date.now() - REACTION))
        owner.restartedFor.add(move);
    }
  }

  wake(pod) {
    this.counts.wake++;
    const owner = pod.owner ?? pod;
    this.require(
      choiceOf(owner) !== 'false' || !this.hasChoiceArrived(owner),
      `woke ${pod.metadata.name}, which is opted out`,
    );
  }

  delete(pod) {
    this.counts.delete++;
    const { owner, metadata, runs } = pod;
    if (!owner) return this.require(false, `deleted ${metadata.name}, which has no controller`);
    if (!this.hasChoiceArrived(owner)) return;
    this.require(choiceOf(owner) !== 'false', `deleted ${metadata.name}, which is opted out`);
    const names = containersOf(owner).map(nameOf);
    const isBuiltSince = names.some(
      (name) => this.world.daemon.lastSet.get(name) > Date.parse(metadata.creationTimestamp),
    );
    if (runs.length === 0)
      return this.require(isBuiltSince, `deleted ${metadata.name}, though no tag of its has moved`);
    const wasUndoneJustNow = Date.now() - owner.undoneAt < LONGEST_WATCH_LAG + 100;
    const isStuck =
      owner.kind === 'StatefulSet' && !isReady(pod) && (!isOfTemplate(pod, owner) || wasUndoneJustNow);
    // On a shared cluster, a pod may start from a copy that the proxy could not know of.
    const isOld = (name, index) =>
      runs[index]?.image.content !== this.world.daemon.tags.get(name)?.image.content ||
      this.world.daemon.lastSet.get(name) > Date.parse(metadata.creationTimestamp);
    const metOldCopy = this.world.isShared && owner.restartedFor && names.some(isOld);
    this.require((isStuck || metOldCopy) && this.isOptedIn(owner), `deleted ${metadata.name}, which has run`);
  }

  drop(node, name) {
    this.counts.drop++;
    const { cluster } = this.world;
    const held = node.tags.get(name);
    this.require(
      !held?.byHand || Date.now() - held.importedAt < REACTION,
      `dropped ${name}, which was imported`,
    );
    const needsIt = (pod) =>
      Date.now() - Date.parse(pod.metadata.creationTimestamp) > 10_000 &&
      pod.spec.containers.some(
        (container) => container.imagePullPolicy === 'Never' && nameOf(container) === name,
      );
    // A proxy that has never reached Kubernetes can't know of such pods. It pulls the image for them once it does.
    const isBlind = cluster.down || Date.now() - cluster.downAt < REACTION;
    this.require(isBlind || !cluster.all('Pod').some(needsIt), `dropped ${name}, which a pod never pulls`);
  }

  wasRemoved = (node, id) => this.removed.has(`${node.name} ${id}`) && !node.pulled.has(id);

  remove(node, { id, content }) {
    this.counts.remove++;
    this.removed.add(`${node.name} ${id}`);
    const { daemon, cluster } = this.world;
    const text = `removed ${content} from ${node.name}`;
    this.require(
      daemon.delivered.has(id) && !content.startsWith('release'),
      `${text}, which is not our build`,
    );
    for (const name of node.pulled.get(id)) {
      const moves = daemon.moves.filter((move) => move.name === name && move.content);
      const later = moves.length - 1 - moves.findIndex((move) => move.content === content);
      this.require(later >= 2, `${text}, which two builds have not replaced`);
    }
    // A container that started within the watch's lag has its files, and needs the image no more.
    const usesIt = (run) => run?.image.id === id && Date.now() - run.since > LONGEST_WATCH_LAG + REACTION;
    const isUsed = cluster.all('Pod').some((pod) => pod.node === node && pod.runs.some(usesIt));
    this.require(!isUsed, `${text}, which a container uses`);
  }

  /** Whether the pods of an opted-in workload must be on the daemon's image by now. */
  isOwedBuild(owner, name) {
    const { daemon, nodes } = this.world;
    const { image, move, by } = daemon.tags.get(name) ?? {};
    // A user's tag of an image that its registry has too is known only by an event, which may have been lost.
    if (by !== 'user' || daemon.published.has(`${name} ${image.id}`) || !this.isOptedIn(owner)) return false;
    if (owner.kind === 'Pod' || owner.spec.updateStrategy?.type === 'OnDelete') return false;
    const sameContent = daemon.moves.filter(
      (other) => other.name === name && other.content === image.content,
    );
    const since = Math.min(...sameContent.map(({ time }) => time), move.time);
    // An undo stands. And a restart does not wait for a frozen node, which may then start its old copy.
    if (owner.undoneAt >= since || nodes.some(({ frozenAt }) => frozenAt >= since)) return false;
    // Kubernetes rolls no further while a new pod can't run.
    return containersOf(owner).every((container) => {
      const supplied = daemon.supply(nameOf(container));
      const isThere = daemon.tags.has(nameOf(container)) || container.imagePullPolicy !== 'Never';
      const copies = [supplied, ...nodes.map(({ tags }) => tags.get(nameOf(container))?.image)];
      return supplied && isThere && !copies.some((copy) => copy?.content.startsWith('crash'));
    });
  }

  /** Once all has been well for a long time. `states` are the plan's. */
  atRest(states) {
    const { daemon, cluster, nodes } = this.world;
    this.require(!cluster.all('Pod').some(({ isPullPod }) => isPullPod), 'a pull pod is left');
    const mayKnow = (node, name) =>
      !this.world.isShared ||
      cluster
        .all('Pod')
        .some(
          (pod) =>
            pod.node === node &&
            pod.spec.containers.some((one, index) => nameOf(one) === name && pod.runs[index]),
        );
    for (const [name, { image }] of daemon.tags)
      for (const node of nodes.filter((one) => mayKnow(one, name)))
        this.require(
          (node.tags.get(name)?.image ?? image).content === image.content,
          `${node.name} keeps an old ${name}`,
        );
    for (const owner of this.world.workloads())
      for (const [index, container] of containersOf(owner).entries()) {
        const [name, pods] = [nameOf(container), cluster.podsOf(owner)];
        const label = `${owner.metadata.name} (${name})`;
        const image = daemon.tags.get(name)?.image;
        if (!image) continue;
        const waits = (pod) => /Image/.test(pod.status.containerStatuses[index].state.waiting?.reason);
        this.require(!pods.some(waits), `${label} has no image to start from`);
        const onBuild = pods.filter((pod) => pod.runs[index]?.image.content === image.content);
        const { state, detail } =
          states.find((status) => status.name === owner.metadata.name && status.image === name) ?? {};
        if (this.isOwedBuild(owner, name))
          this.require(onBuild.length === pods.length, `${label} never got its build: ${detail}`);
        const expected =
          onBuild.length > 0 && image.content.startsWith('crash')
            ? /crashing/
            : onBuild.length === pods.length
              ? /current/
              : /outdated|waiting/;
        this.require(expected.test(state), `${label} is called ${state}, not ${expected.source}: ${detail}`);
      }
  }
}
