import { type Digest, isDigest } from '../oci/digest.js';
import { formatImageName } from '../oci/reference.js';
import type { TagNews } from '../rollout/observe/daemon-tags.js';
import type { Engine } from './engine.js';
import type { DockerEvent } from './event-watcher.js';
import { DELIVERY_REPOSITORY } from './expected-pushes.js';
import { readName } from './names.js';

/** These name an image and no tag. `loadfromarchive` and `build` are Podman's. */
const LOADS = ['load', 'loadfromarchive', 'import', 'build'];
const REMOVALS = ['untag', 'delete', 'remove'];

/** Podman leaves the algorithm out. */
export function asImageId(text = ''): Digest | undefined {
  const id = text.replace(/^(?=[0-9a-f]{64}$)/, 'sha256:');
  return isDigest(id) ? id : undefined;
}

/** Which tags an image event may have moved, and what it says of the cause. Nothing, if it moved none of the user's. */
export function tagNewsIn(
  engine: Engine,
  { Action = '', Actor, timeNano = 0 }: DockerEvent,
): TagNews | undefined {
  const [id, time] = [asImageId(Actor?.ID), timeNano / 1e6];
  // Docker's pull event has the whole name in place of an id. Its `name` lacks the tag.
  const text = (id ? Actor?.Attributes?.name : Actor?.ID) ?? '';
  const image = asImageId(text) ? undefined : readName(engine, text);
  if (image?.repository.path === DELIVERY_REPOSITORY) return undefined;
  const name = image && !isDigest(image.reference) ? formatImageName(image) : undefined;
  if (Action === 'tag' && name && id) return { name, evidence: { action: 'tag', name, id, time } };
  if (Action === 'pull' && name) {
    // Without a tag, it was `docker pull --all-tags`.
    const hasTag = /:[^/]+$/.test(text);
    return { name: hasTag ? name : undefined, evidence: { action: 'pull', name, time } };
  }
  if (LOADS.includes(Action)) return { evidence: id && { action: 'load', id, time } };
  return REMOVALS.includes(Action) ? { id } : undefined;
}
