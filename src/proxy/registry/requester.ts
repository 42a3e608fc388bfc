import type { IncomingHttpHeaders } from 'node:http';
import { isRead } from '../../base/http/methods.js';
import { isDigest } from '../../base/oci/digest.js';
import type { Requester } from '../../content/repository-view.js';
import type { RepositoryRoute } from './route.js';

export interface RequestSigns {
  method: string;
  headers: IncomingHttpHeaders;
  route: RepositoryRoute;
  /** The scopes of the token that the client got from us. */
  scopes: string[];
}

const RUNTIME = /^(containerd|cri-o|docker|containers|libpod|podman)\//i;
/** Somebody asking by hand, or a script. */
const PLAIN_CLIENT = /^($|curl\/|wget\b)/i;
const REGISTRY_TOOL =
  /^(g?crane|go-containerregistry|oras|cosign|notation|regclient|regctl|docker-client|buildx)\b/i;
/**
 * The User-Agent of containerd's client inside another program, such as Docker's builder. Some builds of containerd
 * itself send the same.
 */
const EMBEDDED_CONTAINERD = /^containerd\/\S*\+unknown/;

/**
 * The Accept headers of containerd's client, under any User-Agent: several types for a pull, and one type for a
 * push.
 */
const CONTAINERD_PULL = /^[^,]+(, [^,]+)+, \*\/\*$/;
const CONTAINERD_PUSH = /^application\/[^,]+, \*\/\*$/;
const NAMES_A_MANIFEST = /vnd\.(oci\.image|docker\.distribution)\./;

/** Whether a browser sent the request. A web page can't remove all three of these signs. */
export function isBrowser(headers: IncomingHttpHeaders): boolean {
  return (
    Boolean(headers['sec-fetch-site'] ?? headers.origin) ||
    (headers['user-agent'] ?? '').startsWith('Mozilla/')
  );
}

/**
 * Whether the client is a registry tool. `docker buildx imagetools` differs from a node only by its `traceparent`
 * header.
 */
function isTool({ 'user-agent': agent = '', traceparent }: IncomingHttpHeaders): boolean {
  return REGISTRY_TOOL.test(agent) || (EMBEDDED_CONTAINERD.test(agent) && traceparent !== undefined);
}

function isPushing({ method, headers, route, scopes }: RequestSigns): boolean {
  if (!isRead({ method }) || route.kind === 'upload' || scopes.some((scope) => /[:,]push(,|$)/.test(scope)))
    return true;
  return method === 'HEAD' && CONTAINERD_PUSH.test(headers.accept ?? '');
}

function isChecking({ method, headers, route }: RequestSigns): boolean {
  if (method !== 'HEAD') return false;
  const { accept = '', 'user-agent': agent = '' } = headers;
  // A pull never asks whether a blob exists. And only container runtimes send a HEAD for a manifest's digest while
  // they pull.
  if (route.kind !== 'manifest') return true;
  if (isTool(headers)) return true;
  if (CONTAINERD_PULL.test(accept) || RUNTIME.test(agent)) return false;
  return isDigest(route.reference) || agent.includes('go-containerregistry');
}

/**
 * Works out what kind of client asks. Only a `puller` can have a build published, so a client that we don't
 * recognise is never one.
 */
export function requesterOf(signs: RequestSigns, fromDaemon: boolean): Requester {
  const { accept = '', 'user-agent': agent = '' } = signs.headers;
  if (isBrowser(signs.headers)) return 'browser';
  if (isPushing(signs)) return 'pusher';
  if (isChecking(signs)) return 'checker';
  if (fromDaemon) return 'daemon';
  if (isTool(signs.headers)) return 'tool';
  return NAMES_A_MANIFEST.test(accept) && (RUNTIME.test(agent) || PLAIN_CLIENT.test(agent))
    ? 'puller'
    : 'reader';
}

export const isRegistryClient = ({ 'user-agent': agent = '' }: IncomingHttpHeaders): boolean =>
  RUNTIME.test(agent) ||
  REGISTRY_TOOL.test(agent) ||
  /^(buildkit|skopeo|helm)\/|go-containerregistry/i.test(agent);

export const isNodeRuntime = ({ 'user-agent': agent = '' }: IncomingHttpHeaders): boolean =>
  /^(containerd|cri-o)\//i.test(agent);

/** BuildKit fetches a layer only if a step needs it, and registry tools may want just one. */
export const pullsWholeImages = ({ 'user-agent': agent = '' }: IncomingHttpHeaders): boolean =>
  /^(containerd|cri-o|docker|containers|libpod)\//i.test(agent);

/** BuildKit has the docker CLI fetch its tokens, and the CLI may not use the proxy. */
export const delegatesLogin = (headers: IncomingHttpHeaders): boolean =>
  /^buildkit\//i.test(headers['user-agent'] ?? '');

/** containerd shows a pod's pull secret only after a challenge. */
export const waitsForChallenge = ({ 'user-agent': agent = '' }: IncomingHttpHeaders): boolean =>
  /^(containerd|buildkit)\//i.test(agent);
