import { hashName } from '../../base/oci/digest.js';
import type { Build } from '../../content/store/history/builds.js';
import { unlessNotFound } from '../daemon/engine-api.js';
import type { LocalImage } from '../daemon/images/inspect.js';

/** A line of `docker history`. */
export interface Step {
  Created?: number;
  CreatedBy?: string;
  Size?: number;
}

type Shape = Pick<Build, 'layers' | 'steps'>;

const shortHash = (text: string): string => hashName(text).slice(0, 8);

export function commonStart<Item>(ours: Item[], theirs: Item[]): number {
  const differs = ours.findIndex((item, index) => item !== theirs[index]);
  return differs < 0 ? ours.length : differs;
}

/**
 * The daemon gives sizes for steps, and digests for layers, but does not say which step made which layer. So a step is
 * unchanged only if it reads the same as before, and there is an unchanged layer for it. `history` is oldest first.
 */
export function compareWith(
  before: Shape | undefined,
  diffIds: string[],
  history: Step[],
): Shape & Pick<Build, 'changed'> {
  const sized = history.filter(({ Size = 0 }) => Size > 0);
  const layers = diffIds.map(shortHash);
  const steps = sized.map(({ Created, CreatedBy, Size }) => shortHash(`${Created} ${CreatedBy} ${Size}`));
  const sameLayers = commonStart(layers, before?.layers ?? []);
  const isOneToOne = sized.length === layers.length;
  const same = isOneToOne ? sameLayers : Math.min(sameLayers, commonStart(steps, before?.steps ?? []));
  const changed = sized.slice(same).reduce((sum, { Size = 0 }) => sum + Size, 0);
  return { layers, steps, changed: sized.length > 0 ? changed : undefined };
}

/** Oldest first. Empty if the image has gone. */
export async function stepsOf({ engine, id }: LocalImage): Promise<Step[]> {
  const newestFirst = await engine
    .json<Step[] | null>({ path: `/images/${id}/history` })
    .catch(unlessNotFound);
  return newestFirst?.reverse() ?? [];
}
