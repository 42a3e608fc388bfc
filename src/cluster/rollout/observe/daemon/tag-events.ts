import { isDigest } from '../../../../base/oci/digest.js';
import { formatImageName } from '../../../../base/oci/reference.js';
import type { Engine } from '../../../../docker/daemon/engine-api.js';
import type { DockerEvent } from '../../../../docker/daemon/events.js';
import { asImageId, isProxysOwn, readNames } from '../../../../docker/daemon/images/names.js';
import type { TagNews } from './daemon-tags.js';

/** The events that name an image but no tag. `loadfromarchive` and `build` are Podman's. */
const LOADS = ['load', 'loadfromarchive', 'import', 'build'];
const REMOVALS = ['untag', 'delete', 'remove'];

/** Which tags an image event may have moved, and what it says of the cause. Nothing, if it moved none of the user's. */
export function tagNewsIn(engine: Engine, { Action = '', Actor, timeNano = 0 }: DockerEvent): TagNews[] {
  // Either field may hold an id or a name. For Docker's pull, only the first has the tag.
  const fields = [Actor?.ID, Actor?.Attributes?.name];
  const [id, time] = [fields.map(asImageId).find(Boolean), timeNano / 1e6];
  if (LOADS.includes(Action)) return [{ evidence: id && { action: 'load', id, time } }];

  const text = fields.find((field) => field && !asImageId(field)) ?? '';
  const images = readNames(engine, text);
  if (images.some(isProxysOwn)) return [];
  const names = images.filter(({ reference }) => !isDigest(reference)).map(formatImageName);
  if (Action === 'tag' && id)
    return names.map((name) => ({ name, evidence: { action: 'tag', name, id, time } }));
  if (Action === 'pull') {
    // Without a tag, it may have been `docker pull --all-tags`.
    const hasTag = /:[^/]+$/.test(text);
    return names.map((name) => ({
      name: hasTag ? name : undefined,
      evidence: { action: 'pull', name, time },
    }));
  }
  return REMOVALS.includes(Action) ? [{ id }] : [];
}
