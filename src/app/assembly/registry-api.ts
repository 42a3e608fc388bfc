import type { Context } from '../../base/context.js';
import { RegistryApi } from '../../proxy/registry/api.js';
import type { Audit } from '../../proxy/registry/audit.js';
import { ClientAuth } from '../../proxy/registry/auth/client-auth.js';
import { DaemonIdentity } from '../../proxy/registry/auth/daemon-identity.js';
import { OwnerGuard } from '../../proxy/registry/auth/owner-guard.js';
import { StoreGuard } from '../../proxy/registry/auth/store-guard.js';
import { TokenIssuer } from '../../proxy/registry/auth/token-issuer.js';
import { ClientViews } from '../../proxy/registry/client-views.js';
import { Passthrough } from '../../proxy/registry/passthrough/passthrough.js';
import { BlobReads } from '../../proxy/registry/pull/blob-reads.js';
import { FailureHints } from '../../proxy/registry/pull/failure-hints.js';
import { HubMirror } from '../../proxy/registry/pull/hub-mirror.js';
import { Listings } from '../../proxy/registry/pull/listings.js';
import { PullHandler } from '../../proxy/registry/pull/pull-handler.js';
import { HostedRegistry } from '../../proxy/registry/push/hosted-registry.js';
import { isNodeRuntime } from '../../proxy/registry/requester.js';
import type { ImageSources } from './image-sources.js';

export function assembleApi(
  { settings, timeouts, activity, log, port, secret }: Context,
  { docker, upstreams, stores, resolvers, gateway }: ImageSources,
  audit: Audit,
): RegistryApi {
  const { views, tagLists, publisher, tags, digests, hints } = resolvers;
  const { readAhead } = resolvers.blobs;
  const { expectedPushes } = docker.push;
  const passthrough = new Passthrough(upstreams, publisher, audit);
  return new RegistryApi({
    auth: new ClientAuth(new TokenIssuer(secret), expectedPushes, upstreams),
    hubMirror: new HubMirror(settings, views, tagLists),
    storeGuard: new StoreGuard(settings, timeouts),
    ownerGuard: new OwnerGuard(gateway.ownerOf),
    clients: new ClientViews(settings, views, new DaemonIdentity(docker.daemon, expectedPushes, port)),
    pulls: new PullHandler({
      tags,
      digests,
      blobs: new BlobReads({ digests, readAhead, activity }),
      listings: new Listings(tagLists, log),
      passthrough,
      hints: new FailureHints(hints, resolvers.supplierOf),
      audit,
      timeouts,
      onServed({ headers }, { remote }, manifest) {
        if (remote) readAhead.served(remote, manifest);
        if (isNodeRuntime(headers)) gateway.platforms.servedToNode(manifest);
      },
    }),
    hosted: new HostedRegistry(stores.store, stores.uploads, audit),
    passthrough,
    delivery: docker.endpoint,
    audit,
  });
}
