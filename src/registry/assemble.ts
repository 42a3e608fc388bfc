import type { ImageSources } from '../resolve/assemble.js';
import type { Context } from '../status/context.js';
import { RegistryApi } from './api.js';
import type { Audit } from './audit.js';
import { BuildsOnly } from './builds-only.js';
import { ClientAuth } from './client-auth.js';
import { DaemonPushEndpoint } from './daemon-push-endpoint.js';
import { HostedRegistry } from './hosted-registry.js';
import { HubMirror } from './hub-mirror.js';
import { Listings } from './listings.js';
import { PullHandler } from './pull-handler.js';
import { relayedPushes } from './relayed-pushes.js';
import { StoreGuard } from './store-guard.js';
import { TokenIssuer } from './token-issuer.js';
import { Uploads } from './uploads.js';
import { UpstreamRelay } from './upstream-relay.js';

export function assembleApi(
  { settings, activity, log, cleanup }: Context,
  sources: ImageSources,
  audit: Audit,
  secret: () => Buffer,
): RegistryApi {
  const { store, expectedPushes, publisher, views, tagLists } = sources;
  const uploads = new Uploads(store);
  const auth = new ClientAuth(new TokenIssuer(secret), expectedPushes);
  const daemonPushes = new DaemonPushEndpoint(expectedPushes, store, uploads);
  sources.route.relay.handler = relayedPushes(daemonPushes, auth);
  cleanup.add(() => uploads.close());
  return new RegistryApi({
    ...sources,
    auth,
    audit,
    pulls: new PullHandler({ ...sources, audit, activity }),
    hosted: new HostedRegistry(store, uploads, audit),
    daemonPushes,
    listings: new Listings(store, tagLists, log),
    buildsOnly: new BuildsOnly(sources.tags, sources.digests),
    storeGuard: new StoreGuard(settings),
    hubMirror: new HubMirror(settings, views, tagLists),
    relay: new UpstreamRelay(auth, publisher, audit),
  });
}
