import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import type { Context } from '../../base/context.js';
import { ownAddresses } from '../../base/net/addresses.js';
import { HOST_ALIASES, ownNames } from '../../base/net/host-names.js';
import { hostnameOf } from '../../base/oci/reference.js';
import { succeeds } from '../../base/os/programs.js';
import { DEFAULT_REGISTRIES, type Registry } from '../../base/settings/registries.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Authority } from '../../base/tls/authority.js';
import { contextOf, findNodes, nodesOf } from '../../cluster/nodes/discovery.js';
import { Rollouts } from '../../cluster/rollout/all-clusters.js';
import { wiredTarget } from '../../cluster/rollout/cluster-target.js';
import { CurrentBuilds } from '../../cluster/rollout/observe/daemon/current-builds.js';
import { Clusters } from '../../cluster/wiring/all-clusters.js';
import type { WiringTarget } from '../../cluster/wiring/target.js';
import type { UpstreamPool } from '../../content/upstream/pool.js';
import { listenerCertificate } from '../../proxy/listener/certificate.js';
import type { UnconfiguredHosts } from '../../resolve/advice/unconfigured-hosts.js';
import { whyUnreachable } from '../checks/registries.js';
import { SelfTest } from '../checks/self-test.js';
import { ownerOf } from '../control/description.js';
import type { DockerParts } from './daemon.js';
import type { ImageSources } from './image-sources.js';
import type { LaptopParts } from './laptop.js';

export interface ClusterParts {
  clusters: Clusters;
  rollouts: Rollouts;
  attach: Clusters['attach'];
  selfTest: SelfTest;
}

interface Parts extends Pick<LaptopParts, 'tryGateway'> {
  authority: Authority;
  unconfigured: UnconfiguredHosts;
}

/** The configured registries that the proxy can't reach, such as those whose name only nodes resolve. */
async function unreachableRegistries({ registries }: Settings, upstreams: UpstreamPool): Promise<string[]> {
  const isUnreachable = async (registry: Registry): Promise<boolean> =>
    !DEFAULT_REGISTRIES.includes(registry.name) &&
    (await whyUnreachable(registry, upstreams, upstreams.timeouts.daemonGlance)) !== undefined;
  const all = registries.all();
  const verdicts = await Promise.all(all.map((registry) => isUnreachable(registry).catch(() => true)));
  return all.filter((_, index) => verdicts[index]).map(({ name }) => name);
}

/** A name that the listener's certificate is good for, and that a node can be given in /etc/hosts. */
async function listenerIdentity(settings: Settings, authority: Authority): Promise<WiringTarget['tls']> {
  const leaf = await listenerCertificate(settings, authority);
  if (!leaf) return undefined;
  const certificate = new X509Certificate(leaf.cert);
  const names = [
    ...settings.access.hostnames.map(hostnameOf),
    ...HOST_ALIASES,
    ...ownNames(settings.access.hostnames),
  ];
  const name = names.find(
    (name) => name !== 'localhost' && (isIP(name) ? certificate.checkIP(name) : certificate.checkHost(name)),
  );
  if (!name)
    throw new Error("nodes need a name that the proxy's certificate is for; add one to access.hostnames");
  return { name, trust: settings.tls === true ? authority.ca.pem : leaf.cert.toString() };
}

/** For `attach`: if the cluster is not on the daemon that the proxy has stayed with, it follows the docker CLI again. */
async function moveToDaemonOf(
  name: string,
  { daemon, inUse }: DockerParts,
  clusters: Clusters,
): Promise<void> {
  const engine = await daemon.engine();
  if (!daemon.passedOver || (await succeeds(findNodes(engine).then((nodes) => nodesOf(nodes, name))))) return;
  const [inTheWay] = await clusters.wiredNodes();
  if (inTheWay)
    throw new Error(
      `${name} is not on ${engine.address.url}, whose builds ${inTheWay.node.context} needs; stop or detach that cluster first`,
    );
  inUse.forgetClusters(inUse.clusters);
}

/** Keeps the clusters that use this proxy wired, and on the daemon's current builds. */
export function watchClusters(
  context: Context,
  sources: ImageSources,
  { authority, unconfigured, tryGateway }: Parts,
): ClusterParts {
  const { settings, timeouts, cleanup, instance, port } = context;
  const { upstreams, stores, resolvers, nodeTokens } = sources;
  const { daemon, inUse, watcher } = sources.docker;
  const { registries } = settings;
  const clusters: Clusters = new Clusters({
    ...context,
    nodes: async () => findNodes(await daemon.engine()),
    async target() {
      let unreachable: Promise<string[]> | undefined;
      return {
        instance,
        listen: port.addresses,
        secure: settings.tls !== false,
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
    onWired(name, cluster) {
      const controlPlane = cluster?.nodes.find(({ node }) => node.isControlPlane)?.node;
      if (controlPlane && daemon.known && controlPlane.docker === daemon.known.docker)
        inUse.noteCluster(daemon.known.address, name, controlPlane.id);
      rollouts.wired(name, cluster && wiredTarget(cluster, () => clusters.check(name)));
    },
    onUnwired(name) {
      if (daemon.known?.address.url === inUse.withClusters?.url) inUse.forgetClusters([name]);
    },
  });
  const rollouts: Rollouts = new Rollouts({
    ...context,
    owner: ownerOf(settings),
    history: stores.history,
    sourceAt: (url) => new CurrentBuilds(url, { ...resolvers, daemon, cache: stores.cache }),
    clustersRecognised: () => clusters.recognised(),
    policy: () => ({ ...settings.cluster, prewarm: settings.docker.prewarm }),
    sawHost: (host) => void (registries.find(host) ?? unconfigured.asked(host)),
  });

  watcher.on('connected', (engine) => {
    rollouts.connected(engine.address.url);
    clusters.rewire();
    void inUse.forgetDeletedClusters(engine);
  });
  watcher.on('containerRemoved', (engine, labels) => {
    if (contextOf(labels)) void inUse.forgetDeletedClusters(engine);
  });
  watcher.on('containerChanged', (labels) => {
    const cluster = contextOf(labels);
    if (cluster) clusters.rewire(cluster);
  });
  watcher.on('imagesChanged', () => clusters.retry());
  watcher.on('imageEvent', (event) => rollouts.heard(event));

  const addresses = (): string =>
    ownAddresses()
      .filter((address) => isIP(address) === 4)
      .join();
  let known = addresses();
  const timer = setInterval(() => {
    if (known !== (known = addresses()) && watcher.status.connected) clusters.rewire();
  }, timeouts.ownAddressCheck).unref();
  cleanup.add(
    () => rollouts.stop(),
    () => clusters.stop(),
    () => clearInterval(timer),
  );
  const selfTest = new SelfTest({
    ...sources.docker,
    ...resolvers,
    owner: ownerOf(settings),
    registries,
    collector: stores.collector,
    wiredNodes: () => clusters.wiredNodes(),
    tryGateway,
  });
  const attach: Clusters['attach'] = async (name, rollout) => {
    await moveToDaemonOf(name, sources.docker, clusters);
    return clusters.attach(name, rollout);
  };
  return { clusters, rollouts, attach, selfTest };
}
