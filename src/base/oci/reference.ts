import { isDeepStrictEqual } from 'node:util';
import { type Digest, isDigest } from './digest.js';

export const DOCKER_HUB = 'docker.io';
const HUB_ALIASES = new Set([DOCKER_HUB, 'registry-1.docker.io', 'index.docker.io']);
const HOST = /^(\[[0-9a-f:.]+\]|[a-z0-9_]([a-z0-9_.-]*[a-z0-9_])?)\.?(?::(\d{1,5}))?$/;
const PATH_COMPONENT = /^[a-z0-9]+(?:(?:\.|_|__|-+)[a-z0-9]+)*$/;
const MAX_NAME_LENGTH = 255;

export interface Repository {
  /** The registry's host as `normalizeHost` gives it: `docker.io`, `localhost:5000`. */
  registry: string;
  /** As sent to the registry: `library/nginx`. */
  path: string;
  /** Both together: `docker.io/library/nginx`. */
  name: string;
}

export interface ImageName {
  repository: Repository;
  /** A tag or a digest. Where a name has both, the digest decides. */
  reference: string;
}

/** Normalises `host[:port]`: lower case, no final dot, no `:443`, and `docker.io` for all of Docker Hub's names. */
export function normalizeHost(text: string): string | undefined {
  const match = text.length <= MAX_NAME_LENGTH ? HOST.exec(text.toLowerCase()) : null;
  if (!match?.[1]) return undefined;
  const port = Number(match[3] ?? 443);
  if (port < 1 || port > 65535) return undefined;
  if (port !== 443) return `${match[1]}:${port}`;
  return HUB_ALIASES.has(match[1]) ? DOCKER_HUB : match[1];
}

/** `host[:port]` without its port, IPv6 brackets or final dot. */
export function hostnameOf(host: string): string {
  const bracketed = /^\[(.*)\]/.exec(host)?.[1];
  return (bracketed ?? host.replace(/:\d*$/, '').replace(/\.$/, '')).toLowerCase();
}

/**
 * Whether a host is `localhost` or a loopback address. Go clients, such as containerd, never send those through a
 * proxy.
 */
export function isLocalhost(host: string): boolean {
  return /^(localhost|::1|127(\.\d+){3})$/.test(hostnameOf(host));
}

export function isTag(text: string): boolean {
  return /^\w[\w.-]{0,127}$/.test(text);
}

export function isRepositoryPath(path: string): boolean {
  return path.length <= MAX_NAME_LENGTH && path.split('/').every((part) => PATH_COMPONENT.test(part));
}

export function repositoryOf(registry: string, path: string): Repository {
  const fullPath = registry === DOCKER_HUB && !path.includes('/') ? `library/${path}` : path;
  return { registry, path: fullPath, name: `${registry}/${fullPath}` };
}

/** Reads an image name as `docker run` does. */
export function parseImageName(text: string): ImageName | undefined {
  const [named = '', digest, ...extra] = text.split('@');
  if (extra.length > 0 || (digest !== undefined && !isDigest(digest))) return undefined;
  const colon = named.lastIndexOf(':');
  const tagged = colon > named.lastIndexOf('/');
  const tag = tagged ? named.slice(colon + 1) : 'latest';
  const [first = '', ...rest] = (tagged ? named.slice(0, colon) : named).split('/');
  const hasHost = rest.length > 0 && (/[.:A-Z]/.test(first) || first === 'localhost');
  const registry = hasHost ? normalizeHost(first) : DOCKER_HUB;
  const path = (hasHost ? rest : [first, ...rest]).join('/');
  if (!registry || !isRepositoryPath(path) || !isTag(tag)) return undefined;
  return { repository: repositoryOf(registry, path), reference: digest ?? tag };
}

export function formatImageName({ repository, reference }: ImageName): string {
  return `${repository.name}${isDigest(reference) ? '@' : ':'}${reference}`;
}

/** The digests among `name@digest` entries that belong to a repository. */
export function digestsUnder(repository: Repository, names: string[]): Digest[] {
  return names
    .map(parseImageName)
    .filter((image) => image?.repository.name === repository.name)
    .map((image) => image?.reference)
    .filter(isDigest);
}

/** A name as people write it, without Docker Hub's host. */
export function shortName(image: ImageName): string {
  const full = formatImageName(image);
  const means = (text: string): boolean => isDeepStrictEqual(parseImageName(text), parseImageName(full));
  return [full.replace(/^docker\.io\/library\//, ''), full.replace(/^docker\.io\//, '')].find(means) ?? full;
}

/** `shortName` for a name that is not parsed yet. */
export function shorten(name: string): string {
  const image = parseImageName(name);
  return image ? shortName(image) : name;
}

/** `formatImageName` for a name that is not parsed yet. */
export function inFull(name: string): string {
  const image = parseImageName(name);
  return image ? formatImageName(image) : name;
}
