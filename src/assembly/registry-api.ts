import { inNetwork } from '../net/addresses.js';
import { RegistryApi } from '../registry/api.js';
import type { Audit } from '../registry/audit.js';
import { ClientAuth } from '../registry/auth/client-auth.js';
import { DaemonIdentity } from '../registry/auth/daemon-identity.js';
import { StoreGuard } from '../registry/auth/store-guard.js';
import { TokenIssuer } from '../registry/auth/token-issuer.js';
import { Passthrough } from '../registry/passthrough/passthrough.js';
import { BuildsOnly } from '../registry/pull/builds-only.js';
import { HubMirror } from '../registry/pull/hub-mirror.js';
import { Listings } from '../registry/pull/listings.js';
import { LongPolls } from '../registry/pull/long-poll.js';
import { PullHandler } from '../registry/pull/pull-handler.js';
import { BlobUploads } from '../registry/push/blob-uploads.js';
import { DeliveryEndpoint } from '../registry/push/delivery-endpoint.js';
import { HostedRegistry } from '../registry/push/hosted-registry.js';
import { relayHandler } from '../registry/push/relay-handler.js';
import { TagLists } from '../resolve/tag-lists.js';
import type { Context } from './context.js';
import type { ImageSources } from './image-sources.js';

/** `secret` gives the key that seals the proxy's own bearer tokens. */
export function assembleApi(
  { settings, timeouts, activity, log, cleanup }: Context,
  { docker, upstreams, stores: { store }, resolvers, gateway: { laptops, platforms } }: ImageSources,
  audit: Audit,
  secret: () => Buffer,
): RegistryApi {
  const { views, facts, tags, digests, hints } = resolvers;
  const { expectedPushes, route } = docker.push;
  const auth = new ClientAuth(new TokenIssuer(secret), expectedPushes);
  const tagLists = new TagLists(facts);
  const uploads = new BlobUploads(store, timeouts);
  cleanup.add(() => uploads.close());
  const deliveryEndpoint = new DeliveryEndpoint(expectedPushes, store, uploads);
  route.relay.handler = relayHandler(deliveryEndpoint, auth);
  return new RegistryApi({
    upstreams,
    views,
    daemonIdentity: new DaemonIdentity(docker.daemon, docker.push),
    expectedPushes,
    auth,
    hints,
    laptops,
    audit,
    deliveryEndpoint,
    longPolls: new LongPolls(timeouts),
    isNearby: ({ address }) => !settings.access.clients.some((network) => inNetwork(address, network)),
    pulls: new PullHandler({
      tags,
      digests,
      audit,
      activity,
      platforms,
      timeouts,
      readAhead: resolvers.blobs.readAhead,
    }),
    hosted: new HostedRegistry(store, uploads, audit),
    listings: new Listings(store, tagLists, log),
    buildsOnly: new BuildsOnly(tags, digests),
    storeGuard: new StoreGuard(settings, timeouts),
    hubMirror: new HubMirror(settings, views, tagLists),
    passthrough: new Passthrough(auth, facts.publisher, audit),
  });
}
