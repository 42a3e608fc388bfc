import type { ImageSources } from '../resolve/assemble.js';
import type { Context } from '../status/context.js';
import { RegistryApi } from './api.js';
import type { Audit } from './audit.js';
import { ClientAuth } from './client-auth.js';
import { DaemonPushEndpoint } from './daemon-push-endpoint.js';
import { HostedRegistry } from './hosted-registry.js';
import { Listings } from './listings.js';
import { PullHandler } from './pull-handler.js';
import { TokenIssuer } from './token-issuer.js';
import { Uploads } from './uploads.js';
import { UpstreamRelay } from './upstream-relay.js';

export function assembleApi(
  { activity, cleanup }: Context,
  sources: ImageSources,
  audit: Audit,
  secret: () => Buffer,
): RegistryApi {
  const { store, expectedPushes, resolver, publisher } = sources;
  const uploads = new Uploads(store);
  const auth = new ClientAuth(new TokenIssuer(secret), expectedPushes);
  cleanup.add(() => uploads.close());
  return new RegistryApi({
    ...sources,
    auth,
    audit,
    pulls: new PullHandler(resolver, audit, activity),
    hosted: new HostedRegistry(store, uploads, audit),
    daemonPushes: new DaemonPushEndpoint(expectedPushes, store, uploads),
    listings: new Listings(store),
    relay: new UpstreamRelay(auth, publisher, audit, activity),
  });
}
