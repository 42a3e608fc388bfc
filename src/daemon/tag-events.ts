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
  // Either field may hold an id or a name. Docker's pull has the whole name first, and then one without its tag.
  const fields = [Actor?.ID, Actor?.Attributes?.name];
  const [id, time] = [fields.map(asImageId).find(Boolean), timeNano / 1e6];
  const text = fields.find((field) => field && !asImageId(field)) ?? '';
  const image = LOADS.includes(Action) ? undefined : readName(engine, text);
  if (image?.repository.path === DELIVERY_REPOSITORY) return undefined;
  const name = image && !isDigest(image.reference) ? formatImageName(image) : undefined;
  if (Action === 'tag' && name && id) return { name, evidence: { action: 'tag', name, id, time } };
  if (Action === 'pull' && name) {
    // Without a tag, it may have been `docker pull --all-tags`.
    const hasTag = /:[^/]+$/.test(text);
    return { name: hasTag ? name : undefined, evidence: { action: 'pull', name, time } };
  }
  if (LOADS.includes(Action)) return { evidence: id && { action: 'load', id, time } };
  return REMOVALS.includes(Action) ? { id } : undefined;
}
