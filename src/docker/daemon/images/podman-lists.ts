import { type Engine, unlessNotFound } from '../engine-api.js';
import { inspect, type LocalImage } from './inspect.js';

const LIBPOD = '/v4.0.0/libpod';

/** The image that a Podman manifest list stands for: the one that `podman run` picks, or else its first. */
export async function imageOfList(
  engine: Engine,
  name: string,
  picked?: LocalImage,
): Promise<LocalImage | undefined> {
  // Asked about a list that it lacks, Podman would go to the registry.
  const exists = engine.json({ path: `${LIBPOD}/manifests/${name}/exists` }).then(() => true, unlessNotFound);
  if (!(await exists)) return undefined;
  if (picked) return picked;
  const [{ manifests }, images] = await Promise.all([
    engine.json<{ manifests?: { digest: string }[] | null }>({ path: `${LIBPOD}/manifests/${name}/json` }),
    engine.json<{ Id: string; Digest?: string }[]>({ path: `${LIBPOD}/images/json`, query: { all: 'true' } }),
  ]);
  const [first] = (manifests ?? []).flatMap(
    ({ digest }) => images.find(({ Digest }) => Digest === digest) ?? [],
  );
  const image = first && (await inspect(engine, first.Id));
  return image && { ...image, name };
}
