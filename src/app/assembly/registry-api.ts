import { inNetwork } from '../../base/net/addresses.js';
import { RegistryApi } from '../../proxy/registry/api.js';
import type { Audit } from '../../proxy/registry/audit.js';
import { ClientAuth } from '../../proxy/registry/auth/client-auth.js';
import { DaemonIdentity } from '../../proxy/registry/auth/daemon-identity.js';
import { StoreGuard } from '../../proxy/registry/auth/store-guard.js';
import { TokenIssuer } from '../../proxy/registry/auth/token-issuer.js';
import { Passthrough } from '../../proxy/registry/passthrough/passthrough.js';
import { BuildsOnly } from '../../proxy/registry/pull/builds-only.js';
import { HubMirror } from '../../proxy/registry/pull/hub-mirror.js';
import { Listings } from '../../proxy/registry/pull/listings.js';
import { LongPolls } from '../../proxy/registry/pull/long-poll.js';
import { PullHandler } from '../../proxy/registry/pull/pull-handler.js';
import { BlobUploads } from '../../proxy/registry/push/blob-uploads.js';
import { DeliveryEndpoint } from '../../proxy/registry/push/delivery-endpoint.js';
import { HostedRegistry } from '../../proxy/registry/push/hosted-registry.js';
import { relayHandler } from '../../proxy/registry/push/relay-handler.js';
import type { Context } from './context.js';
import type { ImageSources } from './image-sources.js';

/** `secret` gives the key that seals the proxy's own bearer tokens. */
export function assembleApi(
  { settings, timeouts, activity, log, cleanup }: Context,
  { docker, upstreams, stores: { store }, resolvers, gateway: { laptops, platforms } }: ImageSources,
  audit: Audit,
  secret: () => Buffer,
): RegistryApi {
  const { views, tagLists, publisher, tags, digests, hints } = resolvers;
  const { expectedPushes, route } = docker.push;
  const auth = new ClientAuth(new TokenIssuer(secret), expectedPushes);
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
    passthrough: new Passthrough(auth, publisher, audit),
  });
}
