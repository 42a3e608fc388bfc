import { formatImageName } from '../../base/oci/reference.js';
import type { Engine } from '../../docker/daemon/engine-api.js';
import { inspect } from '../../docker/daemon/images/inspect.js';
import { fullNames, listUsersNames } from '../../docker/daemon/images/names.js';
import type { ImageEvent } from '../../docker/daemon/origins/events.js';

/**
 * The names that an event may have moved. `ids` has the image that each was last seen with. It costs one call to the
 * daemon at most, however many names there are.
 */
export async function namesMovedBy(
  { action, id, names, mayMoveAny }: ImageEvent,
  engine: Engine,
  ids: Map<string, string>,
): Promise<string[]> {
  if (action === 'create' || (!mayMoveAny && action !== 'remove')) return names;
  // Podman may tell of one image for a whole archive, and a manifest list has another id than its image.
  if (!id || engine.isPodman) {
    const now = new Map((await listUsersNames(engine)).map((name) => [formatImageName(name), name.id]));
    return [...ids.keys(), ...now.keys()].filter(
      (name) => ids.get(name) !== now.get(name) || (action !== 'remove' && id && ids.get(name) === id),
    );
  }
  const had = [...ids.keys()].filter((name) => ids.get(name) === id);
  if (action === 'remove' && had.length === 0) return [];
  const has = fullNames(engine, (await inspect(engine, id))?.tags ?? []);
  // A load may also make a build of an image that was withheld.
  return action === 'remove' ? had.filter((name) => !has.includes(name)) : has;
}
