import { isDigest } from '../oci/digest.js';
import {
  DOCKER_HUB,
  formatImageName,
  type ImageName,
  normalizeHost,
  parseImageName,
  type Repository,
} from '../oci/reference.js';
import type { Engine } from './engine.js';
import { DELIVERY_REPOSITORY } from './expected-pushes.js';

// A daemon keeps a name as it was typed. `Ghcr.io/a`, `ghcr.io:443/a` and `ghcr.io/a` are three names there, and one here.

export interface HeldName extends ImageName {
  /** As the daemon writes it. */
  text: string;
  id: string;
}

/** `podman build -t myapp` makes `localhost/myapp`, and `podman run myapp` prefers it. */
export function readName(engine: Engine, text: string): ImageName | undefined {
  return parseImageName(engine.isPodman ? text.replace(/^localhost\//, '') : text);
}

/** The spellings that need no search, the one that `docker run` would take first. */
export function likelySpellings(engine: Engine, image: ImageName, asWritten?: string): string[] {
  const name = formatImageName(image);
  const { registry } = image.repository;
  if (registry === DOCKER_HUB)
    return engine.isPodman ? [name.replace(/^docker\.io\/(library\/)?/, 'localhost/'), name] : [name];
  const isOther =
    asWritten &&
    asWritten !== registry &&
    /^[\w.:-]+[^.]$/.test(asWritten) &&
    normalizeHost(asWritten) === registry;
  return isOther ? [asWritten + name.slice(registry.length), name] : [name];
}

/** The daemon's tags that match any of the patterns, and perhaps more. Newest image first. */
export async function listNames(engine: Engine, patterns: string[]): Promise<HeldName[]> {
  // Podman reads the filter in its own way.
  const query =
    engine.isPodman || patterns.length === 0
      ? undefined
      : { filters: JSON.stringify({ reference: patterns }) };
  const images = await engine.json<{ Id: string; RepoTags?: string[] | null }[]>({
    path: '/images/json',
    query,
  });
  return images.flatMap(({ Id: id, RepoTags }) =>
    (RepoTags ?? []).flatMap((text) => {
      const name = readName(engine, text);
      return name && !isDigest(name.reference) ? [{ ...name, text, id }] : [];
    }),
  );
}

/** All of the daemon's tags but the temporary ones of deliveries. */
export async function listUsersNames(engine: Engine): Promise<HeldName[]> {
  return (await listNames(engine, [])).filter(({ repository }) => repository.path !== DELIVERY_REPOSITORY);
}

/** The daemon's tags in a repository, under every spelling of its host. */
export async function namesIn(
  engine: Engine,
  { name, path, registry }: Repository,
  tag = '*',
): Promise<HeldName[]> {
  const short = path.replace(/^library\//, '');
  const paths = registry === DOCKER_HUB ? [short, `*/${short}`, `*/${path}`] : [`*/${path}`];
  const found = await listNames(
    engine,
    paths.map((pattern) => `${pattern}:${tag}`),
  );
  return found.filter(
    ({ repository, reference }) => repository.name === name && (tag === '*' || reference === tag),
  );
}
