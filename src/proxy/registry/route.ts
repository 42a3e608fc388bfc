import { type Digest, isDigest } from '../../base/oci/digest.js';
import { RegistryError } from '../../base/oci/errors.js';
import { isRepositoryPath, isTag } from '../../base/oci/reference.js';

/** No repository name starts with `_`. */
export const TOKEN_PATH = '/v2/_autoregistry/token';

export type RepositoryRoute = { path: string } & (
  | { kind: 'manifest'; reference: string }
  | { kind: 'blob'; digest: Digest }
  | { kind: 'upload'; id: string }
  | { kind: 'tags' }
  | { kind: 'referrers'; digest: Digest }
);

export type Route = RepositoryRoute | { kind: 'ping' | 'token' | 'catalog' | 'other'; path?: undefined };

export function requireDigest(text: string | null): Digest {
  if (isDigest(text)) return text;
  throw new RegistryError(400, 'DIGEST_INVALID', `"${text ?? ''}" is not a sha256 or sha512 digest`);
}

export function requireTag(text: string): string {
  if (isTag(text)) return text;
  throw new RegistryError(400, 'MANIFEST_INVALID', `"${text}" is not a valid tag`);
}

function requirePath(path: string): string {
  if (isRepositoryPath(path)) return path;
  throw new RegistryError(
    400,
    'NAME_INVALID',
    `"${path}" is not a repository name: use lower case, digits and . _ - /`,
  );
}

/** Reads the path of a request from its end, since a repository may itself be called `blobs` or `manifests`. */
export function parseRoute(pathname: string): Route {
  if (pathname === '/v2/' || pathname === '/v2') return { kind: 'ping' };
  if (pathname === TOKEN_PATH) return { kind: 'token' };
  if (pathname === '/v2/_catalog') return { kind: 'catalog' };
  if (!pathname.startsWith('/v2/')) return { kind: 'other' };
  const parts = pathname.slice('/v2/'.length).split('/');
  const last = (parts.at(-1) ?? '').replace(/%3a/i, ':');
  const pathBefore = (count: number): string => requirePath(parts.slice(0, -count).join('/'));
  switch (parts.length > 2 && parts.at(-2)) {
    case 'manifests':
      return {
        kind: 'manifest',
        path: pathBefore(2),
        reference: last.includes(':') ? requireDigest(last) : last,
      };
    case 'blobs':
      return last === 'uploads'
        ? { kind: 'upload', path: pathBefore(2), id: '' }
        : { kind: 'blob', path: pathBefore(2), digest: requireDigest(last) };
    case 'referrers':
      return { kind: 'referrers', path: pathBefore(2), digest: requireDigest(last) };
    case 'tags':
      return last === 'list' ? { kind: 'tags', path: pathBefore(2) } : { kind: 'other' };
    case 'uploads':
      // An id with dot segments or escapes could reach another repository at upstream, so it is not taken for an
      // upload.
      return parts.at(-3) === 'blobs' && /^([\w=-][\w.=~:+-]*)?$/.test(last)
        ? { kind: 'upload', path: pathBefore(3), id: last }
        : { kind: 'other' };
    default:
      return { kind: 'other' };
  }
}

export function referenceOf(route: RepositoryRoute): string | undefined {
  return route.kind === 'manifest' ? route.reference : route.kind === 'blob' ? route.digest : undefined;
}
