import { type Digest, isDigest } from '../oci/digest.js';
import { DOCKER_HUB, formatImageName, type ImageName, parseImageName } from '../oci/reference.js';
import { type Engine, statusOf } from './engine.js';

export interface LocalImage {
  engine: Engine;
  /** The config's digest on the classic store; the manifest's or the index's on the containerd store. */
  id: Digest;
  /** The name that it was found by. */
  name: string;
  tags: string[];
  digests: string[];
  size: number;
  diffIds: Digest[];
  /** The manifests of an index that the daemon has, where it says. */
  parts: string;
  partial: boolean;
  /** Docker 29.2 and later know. */
  provenance?: 'built' | 'pulled';
}

interface Inspection {
  Id: string;
  RepoTags?: string[] | null;
  RepoDigests?: string[] | null;
  Size?: number;
  RootFS?: { Layers?: string[] | null };
  Manifests?: { ID: string; Available: boolean; Kind: string }[] | null;
  Identity?: { Build?: unknown[] | null; Pull?: unknown[] | null } | null;
}

/** Looks up an id or a full name. */
export async function inspect(engine: Engine, name: string): Promise<LocalImage | undefined> {
  let found: Inspection;
  try {
    found = await engine.json({ path: `/images/${name}/json`, query: { manifests: '1' } });
  } catch (error) {
    if (statusOf(error) === 404) return undefined;
    throw error;
  }
  if (!isDigest(found.Id)) throw new Error('its answer holds no image id');
  const manifests = found.Manifests ?? [];
  return {
    engine,
    id: found.Id,
    name,
    tags: found.RepoTags ?? [],
    digests: found.RepoDigests ?? [],
    size: found.Size ?? 0,
    diffIds: (found.RootFS?.Layers ?? []).filter(isDigest),
    parts: manifests
      .flatMap(({ ID, Available }) => (Available ? [ID.slice(7, 19)] : []))
      .sort()
      .join(),
    partial: manifests.some(({ Available, Kind }) => !Available && Kind === 'image'),
    provenance: found.Identity?.Build?.length ? 'built' : found.Identity?.Pull?.length ? 'pulled' : undefined,
  };
}

/** `podman build -t myapp` makes `localhost/myapp`, and `podman run myapp` prefers it. */
function spellingsOf(engine: Engine, image: ImageName): string[] {
  const name = formatImageName(image);
  if (!engine.isPodman || image.repository.registry !== DOCKER_HUB) return [name];
  return [name.replace(/^docker\.io\/(library\/)?/, 'localhost/'), name];
}

/** The image that `docker run NAME` would run. */
export async function findImage(engine: Engine, image: ImageName): Promise<LocalImage | undefined> {
  for (const name of spellingsOf(engine, image)) {
    const found = await inspect(engine, name);
    // Daemons also match id prefixes and parts of names.
    const isNamed = (tag: string): boolean => {
      const parsed = parseImageName(tag);
      return parsed !== undefined && formatImageName(parsed) === name;
    };
    if (found && (isDigest(image.reference) || found.tags.some(isNamed))) return found;
  }
  return undefined;
}
