import type Docker from 'dockerode';
import { messageOf } from '../async/failure.js';
import { type Digest, isDigest } from '../oci/digest.js';
import { type ImageName, parseImageName } from '../oci/reference.js';
import type { Log } from '../status/log.js';
import { type ClusterNode, findNodes } from './node.js';
import { isThisProxy, type ProxyPlace, readWiring, routeOf } from './wiring.js';

/** The digests that a node may know the daemon's image by, or nothing where the daemon doesn't supply the tag. */
export type CurrentDigests = (image: ImageName) => Promise<Digest[] | undefined>;

const CTR_IMAGES = ['ctr', '-n', 'k8s.io', 'images'];

/** A pull of the old build that was under way puts the tag back when it ends, and a node may still be starting. */
const LOOK_AGAIN_AFTER = [2, 10, 30, 120, 600].map((seconds) => seconds * 1000);

/**
 * Under `imagePullPolicy: IfNotPresent` a node never asks again for a tag that it has.
 * So when the daemon's tag moves, the node's is dropped. The image stays, for the containers that run it.
 */
export class NodeRefresher {
  private timers: NodeJS.Timeout[] = [];
  private running = false;
  private wanted = false;

  constructor(
    private readonly docker: () => Promise<Docker>,
    private readonly place: () => ProxyPlace,
    private readonly currentDigests: CurrentDigests,
    private readonly log: Log,
  ) {}

  /** Compares now, and a few more times later. */
  trigger(): void {
    this.stop();
    this.timers = [0, ...LOOK_AGAIN_AFTER].map((delay) =>
      setTimeout(() => void this.refresh(), delay).unref(),
    );
  }

  stop(): void {
    for (const timer of this.timers) clearTimeout(timer);
  }

  private async refresh(): Promise<void> {
    this.wanted = true;
    if (this.running) return;
    this.running = true;
    const report = (error: unknown): void => this.log.debug(`cannot refresh nodes: ${messageOf(error)}`);
    while (this.wanted) {
      this.wanted = false;
      const answers = new Map<string, ReturnType<CurrentDigests>>();
      const nodes = (await this.docker().then(findNodes).catch(report)) ?? [];
      await Promise.all(nodes.map((node) => this.refreshNode(node, answers).catch(report)));
    }
    this.running = false;
  }

  private async refreshNode(
    node: ClusterNode,
    answers: Map<string, ReturnType<CurrentDigests>>,
  ): Promise<void> {
    const wiring = await readWiring(node);
    const place = this.place();
    if (![wiring.proxy, ...wiring.mirrors.values()].flat().some((url) => isThisProxy(url, node, place)))
      return;
    const rows = (await node.run(...CTR_IMAGES, 'ls')).split('\n').map((line) => line.split(/\s+/));
    const outdated: string[] = [];
    for (const [name = '', , target] of rows) {
      const image = name.includes('/') ? parseImageName(name) : undefined;
      if (!image || isDigest(image.reference) || !routeOf(image.repository.registry, wiring, node, place))
        continue;
      if (!answers.has(name)) answers.set(name, this.currentDigests(image));
      const current = await answers.get(name);
      // CRI also lists each image under its config's digest, which is all that an imported copy has in common.
      const known = [target, ...rows.filter((row) => row[2] === target).map(([alias]) => alias)];
      if (current && !current.some((digest) => known.includes(digest))) outdated.push(name);
    }
    if (outdated.length === 0) return;
    await node.run(...CTR_IMAGES, 'rm', ...outdated).catch((error: unknown) => {
      this.log.warn(`cannot drop outdated tags, so new pods may run old builds: ${messageOf(error)}`);
      throw error;
    });
    this.log.info(`dropped ${outdated.join(', ')} from ${node.name}, so its next pod pulls the new build`);
  }
}
