import type { IncomingHttpHeaders } from 'node:http';
import { isLoopback } from '../config/addresses.js';
import type { DaemonProfile } from '../daemon/daemon.js';
import { isDigest } from '../oci/digest.js';
import type { Requester } from '../resolve/facts.js';
import { isRead, type RegistryRequest } from './request.js';
import type { RepositoryRoute } from './route.js';

export interface RequestSigns {
  method: string;
  headers: IncomingHttpHeaders;
  route: RepositoryRoute;
  /** Of the token that the client asked us for. */
  scopes: string[];
}

const RUNTIME = /^(containerd|cri-o|docker|containers|libpod|podman)\//i;
/** Somebody asking by hand, or a script. */
const PLAIN_CLIENT = /^($|curl\/|wget\b)/i;
const REGISTRY_TOOL =
  /^(g?crane|go-containerregistry|oras|cosign|notation|regclient|regctl|docker-client|buildx)\b/i;
/** containerd's client built into another program. Some builds of containerd itself say the same. */
const EMBEDDED_CONTAINERD = /^containerd\/\S*\+unknown/;

/** containerd's client, whatever it calls itself, asks for several types and any other when it pulls, and for one when it pushes. */
const CONTAINERD_PULL = /^[^,]+(, [^,]+)+, \*\/\*$/;
const CONTAINERD_PUSH = /^application\/[^,]+, \*\/\*$/;
const NAMES_A_MANIFEST = /vnd\.(oci\.image|docker\.distribution)\./;

/** A page can set none of these, and can leave out only some. */
export function isBrowser(headers: IncomingHttpHeaders): boolean {
  return (
    Boolean(headers['sec-fetch-site'] ?? headers.origin) ||
    (headers['user-agent'] ?? '').startsWith('Mozilla/')
  );
}

/** `docker buildx imagetools` has only its tracing header to tell it from a node. */
function isTool({ 'user-agent': agent = '', traceparent }: IncomingHttpHeaders): boolean {
  return REGISTRY_TOOL.test(agent) || (EMBEDDED_CONTAINERD.test(agent) && traceparent !== undefined);
}

/** Whether the request could be our daemon's, so that it is worth asking the daemon about itself. */
export const mayBeDaemon = ({ 'user-agent': agent = '' }: IncomingHttpHeaders): boolean =>
  /^(docker\/|buildkit\/|containerd\/1\.\S*\+unknown)/.test(agent);

/**
 * A daemon's builder gives no version of Docker, so it is known by where it comes from and how. Under Docker Desktop
 * a builder in a container comes from loopback too, and differs in that it has a mirror and the daemon has none.
 */
export function isFromDaemon(
  { headers, client, via, query }: Pick<RegistryRequest, 'headers' | 'client' | 'via' | 'query'>,
  daemon: DaemonProfile,
): boolean {
  const agent = headers['user-agent'] ?? '';
  const isThere = isLoopback(client.address) || daemon.addresses.includes(client.address);
  const isBuilder =
    Number.parseInt(daemon.version) < 23
      ? EMBEDDED_CONTAINERD.test(agent) && mayBeDaemon(headers)
      : agent.startsWith('buildkit/');
  const takesThisWay = via === 'port' || daemon.proxied;
  const isOthersMirror = via === 'port' && query.has('ns') && !daemon.mirrored;
  return (
    isThere &&
    takesThisWay &&
    (agent.startsWith(`docker/${daemon.version} `) || (isBuilder && !isOthersMirror))
  );
}

function isPushing({ method, headers, route, scopes }: RequestSigns): boolean {
  if (!isRead({ method }) || route.kind === 'upload' || scopes.some((scope) => /[:,]push(,|$)/.test(scope)))
    return true;
  return method === 'HEAD' && CONTAINERD_PUSH.test(headers.accept ?? '');
}

function isChecking({ method, headers, route }: RequestSigns): boolean {
  if (method !== 'HEAD') return false;
  const { accept = '', 'user-agent': agent = '' } = headers;
  // A pull has no need to ask whether a blob exists, and only a runtime's asks that of a digest.
  if (route.kind !== 'manifest') return true;
  if (isTool(headers)) return true;
  if (CONTAINERD_PULL.test(accept) || RUNTIME.test(agent)) return false;
  return isDigest(route.reference) || agent.includes('go-containerregistry');
}

/** Works out who asks. Publishing takes a puller, and that takes evidence: a client that we don't know is none. */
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

/** containerd shows a pod's pull secret only after a challenge. */
export const waitsForChallenge = ({ 'user-agent': agent = '' }: IncomingHttpHeaders): boolean =>
  /^(containerd|buildkit)\//i.test(agent);
