import { randomBytes } from 'node:crypto';
import { inTime } from '../../base/async/deadline.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { messageOf } from '../../base/errors.js';
import { type Digest, shortDigest } from '../../base/oci/digest.js';
import { formatImageName, type ImageName, isLocalhost, repositoryOf } from '../../base/oci/reference.js';
import type { Registries } from '../../base/settings/registries.js';
import { NodeImages } from '../../cluster/nodes/images.js';
import { routeOf } from '../../cluster/wiring/routes.js';
import type { NodeState } from '../../cluster/wiring/wire-cluster.js';
import type { RepositoryView, RepositoryViews } from '../../content/repository-view.js';
import type { GarbageCollector } from '../../content/store/cleanup/garbage-collector.js';
import { digestsIn } from '../../content/store/image-store.js';
import type { Daemon } from '../../docker/daemon/daemon.js';
import type { Engine } from '../../docker/daemon/engine-api.js';
import type { LocalImage } from '../../docker/daemon/images/inspect.js';
import { SELF_TEST_REPOSITORY } from '../../docker/daemon/images/names.js';
import type { PushParts } from '../../docker/delivery/push/push-image.js';
import { findDelivery } from '../../docker/delivery/records.js';
import type { TagResolver } from '../../resolve/tag-resolver.js';
import type { Check } from './check.js';
import { checkDaemon, checkDelivery } from './daemon.js';
import { buildTestImage, removeTestImages } from './self-test-image.js';
import { Run } from './self-test-run.js';

interface Parts {
  owner: string;
  registries: Registries;
  daemon: Daemon;
  push: PushParts;
  views: RepositoryViews;
  tags: TagResolver;
  collector: GarbageCollector;
  wiredNodes(): Promise<NodeState[]>;
  /** Tries the way to a shared cluster. It gives nothing on a machine that is not connected. */
  tryGateway(engine: Engine, isCancelled: () => boolean): Promise<Check[]>;
}

const DOCTOR = 'autoregistry doctor';

/**
 * `doctor --live`: builds an image twice under one tag, and has every wired node pull each build. It runs in the proxy,
 * so that it cleans up whatever becomes of the command.
 */
export class SelfTest {
  private readonly flights = new SingleFlight<Check[]>();
  private cancelled = false;

  constructor(private readonly parts: Parts) {}

  run(): Promise<Check[]> {
    return this.flights.run('', () => this.runOnce());
  }

  /** Skips the steps that have not begun, and waits for the clean-up. */
  cancel(): Promise<void> {
    this.cancelled = true;
    return this.flights.settled();
  }

  private async runOnce(): Promise<Check[]> {
    const { daemon, push } = this.parts;
    this.cancelled = false;
    const reach = await checkDaemon(daemon);
    if (!daemon.enabled) return [{ ...reach, status: 'fail', fix: 'run this where the proxy has a daemon' }];
    if (reach.status !== 'ok') return [reach];
    const engine = await daemon.engine();
    const nodes = (await this.parts.wiredNodes()).filter(({ pullConfig }) => !pullConfig.agentless);
    const hadRelay = push.relay.isRunning;
    const shared = await this.parts.tryGateway(engine, () => this.cancelled);
    const local = shared.length > 0 && nodes.length === 0 ? [] : await this.tryNodes(engine, nodes);
    if (!hadRelay) await push.relay.stopIfIdle();
    return [reach, ...local, ...shared];
  }

  private async tryNodes(engine: Engine, nodes: NodeState[]): Promise<Check[]> {
    const view = this.chooseRepository(nodes);
    if (!view) {
      const detail = `none takes a build of ${SELF_TEST_REPOSITORY} without publishing it`;
      return [{ name: 'registries', status: 'fail', detail, fix: 'autoregistry add self-test.invalid' }];
    }
    const run = new Run();
    const image = { repository: view.repository, reference: randomBytes(6).toString('hex') };
    for (let round = 0; round < 2 && !this.cancelled; round++)
      if (!(await this.buildAndPull(run, engine, view, image, nodes))) break;
    const slowDelivery = checkDelivery(this.parts.push.route.status).filter(({ status }) => status !== 'ok');
    const cleanUp = await this.cleanUp(engine, view, nodes);
    const noNodes: Check = {
      name: 'clusters',
      status: 'fail',
      detail: 'no running cluster uses the proxy, so no pull was tried',
      fix: 'autoregistry attach CLUSTER, or autoregistry k3d create dev',
    };
    return [...run.checks, ...slowDelivery, ...(nodes.length > 0 ? [] : [noNodes]), cleanUp];
  }

  /** A repository that no pull would publish, on the registry that the most nodes pull through the proxy. */
  private chooseRepository(nodes: NodeState[]): RepositoryView | undefined {
    const { registries, views } = this.parts;
    const rank = (name: string): number =>
      2 * nodes.filter((node) => routeOf(name, node)).length + Number(!isLocalhost(name));
    const [best] = registries
      .all()
      .filter(
        (registry) =>
          !registry.passesThrough && registry.isLocal(repositoryOf(registry.name, SELF_TEST_REPOSITORY)),
      )
      .sort((a, b) => rank(b.name) - rank(a.name));
    return best && views.forPull(repositoryOf(best.name, SELF_TEST_REPOSITORY));
  }

  /** Gives false if the build did not get as far as the proxy. */
  private async buildAndPull(
    run: Run,
    engine: Engine,
    view: RepositoryView,
    image: ImageName,
    nodes: NodeState[],
  ): Promise<boolean> {
    const name = formatImageName(image);
    const built = await run.attempt('build', 'the daemon built an image', "see the daemon's log", () =>
      buildTestImage(engine, name, this.parts.owner),
    );
    if (!built || this.cancelled) return false;
    const digests = await run.attempt('delivery', 'the proxy got the build', DOCTOR, () =>
      this.deliver(view, image.reference, built),
    );
    if (!digests || this.cancelled) return false;
    await Promise.all(
      nodes.map((state) =>
        run.attempt(`node ${state.node.name}`, 'pulled the right digest', DOCTOR, () =>
          inTime(engine.timeouts.selfTestNode, pullAndCompare(state, image, digests)),
        ),
      ),
    );
    return true;
  }

  /** Gives the digests by which a node may know the build. */
  private async deliver(view: RepositoryView, tag: string, built: LocalImage): Promise<Digest[]> {
    const { manifest } = await this.parts.tags.resolve(view, tag);
    const delivery = await findDelivery(view.store, built);
    if (!delivery || delivery.digest !== manifest?.digest)
      throw new Error('the proxy serves another image for its tag');
    return [built.id, ...digestsIn(delivery)];
  }

  private async cleanUp(engine: Engine, view: RepositoryView, nodes: NodeState[]): Promise<Check> {
    const { repository } = view;
    const failures: string[] = [];
    const attempt = (place: string, work: Promise<unknown>): Promise<unknown> =>
      work.catch((error: unknown) => failures.push(`${place}: ${messageOf(error)}`));
    // The daemon's go first, so that a pull which is late can't bring anything back.
    await attempt('the daemon', removeTestImages(engine, this.parts.owner));
    await Promise.all([
      attempt('the store', this.removeFromStore(view)),
      ...nodes.map(({ node, pullConfig }) =>
        attempt(
          node.name,
          inTime(
            engine.timeouts.selfTestNode,
            new NodeImages(node, pullConfig).removeRepository(repository.name),
          ),
        ),
      ),
    ]);
    const name = 'clean-up';
    return failures.length === 0
      ? { name, status: 'ok', detail: `${repository.name} is removed everywhere` }
      : {
          name,
          status: 'warn',
          detail: `${repository.name} may be left on ${failures.join('; ')}`,
          fix: 'the next run removes it',
        };
  }

  private async removeFromStore({ store, repository }: RepositoryView): Promise<void> {
    const { tags, manifests, builtRepositories } = store.catalog;
    const references = [
      ...(await tags.local.all(repository.name)).map(({ tag }) => tag),
      ...(await manifests.local.all(repository.name)).map(({ digest }) => digest),
    ];
    for (const reference of references) await this.parts.collector.remove({ repository, reference });
    await builtRepositories.delete(repository.name, '');
  }
}

async function pullAndCompare(state: NodeState, image: ImageName, wanted: Digest[]): Promise<void> {
  const [name, { registry }] = [formatImageName(image), image.repository];
  if (!routeOf(registry, state))
    throw new Error(state.problem ?? `it does not pull ${registry} through the proxy`);
  const images = new NodeImages(state.node, state.pullConfig);
  await images.pull(name);
  const held = (await images.list()).tags.get(name)?.digests ?? [];
  if (!held.some((digest) => wanted.includes(digest)))
    throw new Error(
      `it has ${held[0] ? shortDigest(held[0]) : 'no image'}, and not the build ${shortDigest(wanted[0]!)}`,
    );
}
