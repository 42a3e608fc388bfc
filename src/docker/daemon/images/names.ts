import { messageOf } from '../../../base/errors.js';
import { type Digest, isDigest } from '../../../base/oci/digest.js';
import {
  DOCKER_HUB,
  formatImageName,
  type ImageName,
  normalizeHost,
  parseImageName,
  type Repository,
} from '../../../base/oci/reference.js';
import { type Engine, statusOf } from '../engine-api.js';

// A daemon keeps an image's name as it was typed. So `Ghcr.io/a`, `ghcr.io:443/a` and `ghcr.io/a` are three names
// there, though a node's pull can't tell them apart. This file finds a name under any of its spellings.

/**
 * The repository that the daemon pushes every build to. It never changes, since the classic store remembers by
 * repository which layers it has pushed.
 */
export const DELIVERY_REPOSITORY = 'autoregistry-delivery';

/** The host in the names of Podman's builds. */
export const PODMAN_REGISTRY = 'localhost';
export const PODMAN_PREFIX = `${PODMAN_REGISTRY}/`;

/** The repository of the images that `doctor --live` builds. */
export const SELF_TEST_REPOSITORY = 'autoregistry/self-test';

/** What stands for the `*` in an agreed name, in the images that `doctor --live` sends to a gateway. */
export const SELF_TEST_WORD = 'autoregistry-self-test';

/** Whether the proxy itself made the name. Such names start no rollout, and are in no hint. */
export const isProxysOwn = (image?: ImageName): boolean =>
  [DELIVERY_REPOSITORY, SELF_TEST_REPOSITORY].includes(image?.repository.path ?? '');

export interface HeldName extends ImageName {
  /** As the daemon writes it. */
  text: string;
  id: string;
}

/**
 * The names that a tag of the daemon's stands for. Podman's `localhost/myapp` is also `myapp`, since
 * `podman build -t myapp` makes it and `podman run myapp` runs it.
 */
export function readNames(engine: Engine, text: string): ImageName[] {
  const spellings =
    engine.isPodman && text.startsWith(PODMAN_PREFIX) ? [text.replace(PODMAN_PREFIX, ''), text] : [text];
  return spellings.flatMap((spelling) => parseImageName(spelling) ?? []);
}

/** As `readNames`, for several tags, with each name in full. */
export const fullNames = (engine: Engine, texts: string[]): string[] =>
  texts.flatMap((text) => readNames(engine, text)).map(formatImageName);

/** The spellings of a name to try before listing all tags. The first is the one that `docker run` would use. */
export function likelySpellings(engine: Engine, image: ImageName, asWritten?: string): string[] {
  const name = formatImageName(image);
  const { registry } = image.repository;
  if (registry === DOCKER_HUB)
    return engine.isPodman ? [name.replace(/^docker\.io\/(library\/)?/, PODMAN_PREFIX), name] : [name];
  const isOther =
    asWritten &&
    asWritten !== registry &&
    /^[\w.:-]+[^.]$/.test(asWritten) &&
    normalizeHost(asWritten) === registry;
  return isOther ? [asWritten + name.slice(registry.length), name] : [name];
}

/** On the containerd store, a listing fails if an image is removed meanwhile. Then it is made again. */
export async function listImages(
  engine: Engine,
  query?: Record<string, string>,
): Promise<{ Id: string; RepoTags?: string[] | null }[]> {
  for (let tries = 1; ; tries++) {
    try {
      return await engine.json({ path: '/images/json', query });
    } catch (error) {
      if (tries === 3 || !statusOf(error) || !/not found|does not exist/i.test(messageOf(error))) throw error;
    }
  }
}

/** The daemon's tags that match any of the patterns, and perhaps more. Newest image first. */
export async function listNames(engine: Engine, patterns: string[]): Promise<HeldName[]> {
  // Podman matches the filter by other rules, so it is asked for all tags.
  const query =
    engine.isPodman || patterns.length === 0
      ? undefined
      : { filters: JSON.stringify({ reference: patterns }) };
  const images = await listImages(engine, query);
  return images.flatMap(({ Id: id, RepoTags }) =>
    (RepoTags ?? []).flatMap((text) =>
      readNames(engine, text)
        .filter(({ reference }) => !isDigest(reference))
        .map((name) => ({ ...name, text, id })),
    ),
  );
}

/** All of the daemon's tags but the proxy's own. */
export async function listUsersNames(engine: Engine): Promise<HeldName[]> {
  return (await listNames(engine, [])).filter((name) => !isProxysOwn(name));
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

/** `docker tag`. `name` is as the daemon is to write it, with its tag. */
export function tagImage(engine: Engine, id: string, name: string): Promise<unknown> {
  const colon = name.lastIndexOf(':');
  const query = { repo: name.slice(0, colon), tag: name.slice(colon + 1) };
  return engine.json({ method: 'POST', path: `/images/${id}/tag`, query });
}

/** Reads an image id. Podman writes ids without `sha256:`. */
export function asImageId(text = ''): Digest | undefined {
  const id = text.replace(/^(?=[0-9a-f]{64}$)/, 'sha256:');
  return isDigest(id) ? id : undefined;
}
