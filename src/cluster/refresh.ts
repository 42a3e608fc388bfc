import { messageOf } from '../async/failure.js';
import { formatImageName } from '../oci/reference.js';
import type { Log } from '../status/log.js';
import type { Builds } from './builds.js';
import { dropTags, type NodeImage, pullOnNode } from './node-images.js';
import { routeOf, type WiredNode } from './wiring.js';

/**
 * Under `imagePullPolicy: IfNotPresent` a node never asks again for a tag that it has. So when the daemon's tag
 * moves, the node's is dropped; or, where pods may never pull, the new build is pulled over it.
 * Returns the names that may still stand for an old build, each with the cause.
 */
export async function refreshNode(
  wired: WiredNode,
  held: NodeImage[],
  builds: Builds,
  log: Log,
): Promise<Map<string, string>> {
  const failed = new Map<string, string>();
  const outdated: NodeImage[] = [];
  const fail = (tags: NodeImage[]) => (error: unknown) => {
    for (const { image } of tags) failed.set(formatImageName(image), messageOf(error));
  };
  const judge = async (tag: NodeImage): Promise<void> => {
    const build = routeOf(tag.image.repository.registry, wired) && (await builds.of(tag.image));
    if (build && !(await builds.matches(build, tag.digests))) outdated.push(tag);
  };
  await Promise.all(held.map((tag) => judge(tag).catch(fail([tag]))));
  const dropped = outdated.filter(({ byHand }) => !byHand);
  const drop = async (): Promise<void> => {
    const names = dropped.map(({ name }) => name);
    await dropTags(wired, names);
    if (names.length > 0)
      log.info(`dropped ${names.join(', ')} from ${wired.node.name}, so its next pod pulls the new build`);
  };
  const pullOver = async (tag: NodeImage): Promise<void> => {
    await pullOnNode(wired, tag.name, tag);
    log.info(`pulled the new build of ${tag.name} on ${wired.node.name}`);
  };
  await Promise.all([
    drop().catch(fail(dropped)),
    ...outdated.filter(({ byHand }) => byHand).map((tag) => pullOver(tag).catch(fail([tag]))),
  ]);
  return failed;
}
