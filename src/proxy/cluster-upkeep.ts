import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { LATE, within } from '../async/deadline.js';
import { HOST_ALIASES } from '../cluster/address.js';
import type { WiringTarget } from '../cluster/attach.js';
import { Clusters } from '../cluster/clusters.js';
import { findNodes } from '../cluster/discovery.js';
import { ownAddresses } from '../config/addresses.js';
import { limits } from '../config/limits.js';
import { DEFAULT_REGISTRIES, type Registry } from '../config/registries.js';
import type { Settings } from '../config/settings.js';
import { tagNewsIn } from '../daemon/tag-events.js';
import { hostnameOf } from '../oci/reference.js';
import type { ImageSources } from '../resolve/assemble.js';
import { Rollouts } from '../rollout/rollouts.js';
import type { Context } from '../status/context.js';
import type { Authority } from '../tls/authority.js';
import { PING } from '../upstream/endpoint.js';
import type { Upstreams } from '../upstream/upstreams.js';
import { ownerOf, type ProxyDescription } from './description.js';
import { listenerCertificate } from './listener-tls.js';
import type { NodeTokens } from './node-tokens.js';
import { ownNames } from './request-router.js';
import type { UnconfiguredHosts } from './unconfigured-hosts.js';

interface Parts {
  describe: () => ProxyDescription;
  authority: Authority;
  nodeTokens: NodeTokens;
  unconfigured: UnconfiguredHosts;
}

/** A node that reaches us at one of this machine's addresses needs another after a change of network. */
const CHECK_ADDRESSES_EVERY = 15_000;

/** The configured registries that the proxy can't reach, such as those whose name only nodes resolve. */
async function unreachableRegistries({ registries }: Settings, upstreams: Upstreams): Promise<string[]> {
  const isUnreachable = async (registry: Registry): Promise<boolean> => {
    const home = DEFAULT_REGISTRIES.includes(registry.name) ? undefined : upstreams.of(registry)?.home;
    if (!home) return false;
    const answer = await within(limits.daemonGlance, home.read({ ...PING, identity: { kind: 'verbatim' } }));
    if (answer !== LATE) answer.response?.discard();
    return answer === LATE || (answer.kind === 'unavailable' && !answer.error.outage.answered);
  };
  const all = registries.all();
  const verdicts = await Promise.all(all.map((registry) => isUnreachable(registry).catch(() => true)));
  return all.filter((_, index) => verdicts[index]).map(({ name }) => name);
}

/** A name that the listener's certificate is good for, and that a node can be given in /etc/hosts. */
async function listenerIdentity(settings: Settings, authority: Authority): Promise<WiringTarget['tls']> {
  const leaf = await listenerCertificate(settings, authority);
  if (!leaf) return undefined;
  const certificate = new X509Certificate(leaf.cert);
  const names = [...settings.access.hostnames.map(hostnameOf), ...HOST_ALIASES, ...ownNames(settings)];
  const name = names.find(
    (name) => name !== 'localhost' && (isIP(name) ? certificate.checkIP(name) : certificate.checkHost(name)),
  );
  if (!name)
    throw new Error("nodes need a name that the proxy's certificate is for; add one to access.hostnames");
  return { name, trust: settings.tls === true ? authority.ca.pem : leaf.cert.toString() };
}

/** Keeps the clusters that use this proxy wired, and on the daemon's current builds. */
export function watchClusters(
  { settings, activity, log, notices, cleanup }: Context,
  sources: ImageSources,
  parts: Parts,
): { clusters: Clusters; rollouts: Rollouts } {
  const { daemon, watcher, upstreams } = sources;
  const { describe, authority, nodeTokens, unconfigured } = parts;
  const { registries } = settings;
  const clusters = new Clusters({
    nodes: async () => findNodes((await daemon.engine()).docker),
    async target() {
      let unreachable: Promise<string[]> | undefined;
      return {
        ...describe(),
        owner: ownerOf(settings),
        registries: registries.all().map(({ name }) => name),
        catchAll: settings.docker.followBuilds || registries.defined().some(({ name }) => name.includes('*')),
        intercepts: (host) => registries.find(host) !== undefined,
        unreachable: () => (unreachable ??= unreachableRegistries(settings, upstreams)),
        caPem: authority.ca.pem,
        tls: await listenerIdentity(settings, authority),
        tokenFor: (cluster) => (settings.access.users ? nodeTokens.issue(cluster) : undefined),
      };
    },
    onWired: (name, cluster) => rollouts.wired(name, cluster),
    notices,
    log,
  });
  const rollouts: Rollouts = new Rollouts({
    dataDir: settings.dataDir,
    sourceAt: sources.buildsAt,
    clustersRecognised: () => clusters.recognised(),
    policy: () => ({ ...settings.cluster, prewarm: settings.docker.prewarm }),
    sawHost: (host) => void (registries.find(host) ?? unconfigured.asked(host)),
    activity,
    notices,
    log,
  });
  watcher.on('connected', (engine) => {
    rollouts.connected(engine.address.url);
    clusters.rewire();
  });
  watcher.on('nodesChanged', (context) => clusters.rewire(context));
  watcher.on('imagesChanged', () => clusters.retry());
  watcher.on('imageEvent', (engine, event) => {
    const news = tagNewsIn(engine, event);
    if (news) rollouts.heard(news);
  });
  const addresses = (): string =>
    ownAddresses()
      .filter((address) => isIP(address) === 4)
      .join();
  let known = addresses();
  const timer = setInterval(() => {
    if (known !== (known = addresses()) && watcher.status.connected) clusters.rewire();
  }, CHECK_ADDRESSES_EVERY).unref();
  cleanup.add(() => (clearInterval(timer), clusters.stop(), rollouts.stop()));
  return { clusters, rollouts };
}
