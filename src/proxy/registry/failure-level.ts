import { isRead } from '../../base/http/methods.js';
import type { RegistryError } from '../../base/oci/errors.js';
import { DELIVERY_REPOSITORY } from '../../docker/daemon/images/names.js';
import type { RegistryRequest } from './request.js';
import { isRegistryClient, requesterOf } from './requester.js';
import { referenceOf, type Route } from './route.js';

/** Signatures, attestations and referrers are looked for under such tags, and most images have none. */
const ATTACHMENT_TAG = /^sha(256|512)-[0-9a-f]{64}/;

/**
 * How much a failed request matters. `debug` is a normal step of the protocol, and `info` a plain "no" to a tool's
 * question. Undefined means that something is wrong.
 */
export function routineLevel(
  request: RegistryRequest,
  route: Route | undefined,
  { status }: RegistryError,
): 'debug' | 'info' | undefined {
  const isImage =
    Boolean(request.registry) && route?.path !== undefined && route.path !== DELIVERY_REPOSITORY;
  if (status === 401 && !request.authorization)
    return !isImage || !isRead(request) || isRegistryClient(request.headers) ? 'debug' : undefined;
  if (status !== 404) return undefined;
  if (!isImage) return 'debug';

  const requester = requesterOf({ ...request, route, scopes: [] }, false);
  if (requester === 'pusher' || requester === 'checker') return 'debug';
  const reference = referenceOf(route);
  return requester === 'puller' && reference && !ATTACHMENT_TAG.test(reference) ? undefined : 'info';
}
