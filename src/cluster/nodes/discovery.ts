import type Docker from 'dockerode';
import type { Timeouts } from '../../base/timeouts.js';
import { ClusterNode, type NodeFacts, type PublishedPort } from './node.js';

type Labels = Record<string, string | undefined>;
type Role = Pick<NodeFacts, 'flavour' | 'cluster' | 'isControlPlane'>;

const ROLES = {
  k3d: { cluster: 'k3d.cluster', role: 'k3d.role', controlPlane: 'server', worker: 'agent' },
  kind: {
    cluster: 'io.x-k8s.kind.cluster',
    role: 'io.x-k8s.kind.role',
    controlPlane: 'control-plane',
    worker: 'worker',
  },
};

/** Load balancers and registries carry a cluster's label too, but are no nodes. */
export function roleOf(labels: Labels): Role | undefined {
  for (const flavour of ['k3d', 'kind'] as const) {
    const { controlPlane, worker, ...keys } = ROLES[flavour];
    const [cluster, role] = [labels[keys.cluster], labels[keys.role]];
    if (cluster && (role === controlPlane || role === worker))
      return { flavour, cluster, isControlPlane: role === controlPlane };
  }
  // minikube labels a node with its own name: the profile's, then PROFILE-m02 and so on.
  const name = labels['name.minikube.sigs.k8s.io'];
  if (!name || name.endsWith('-preload-sidecar')) return undefined;
  const cluster = name.replace(/-m\d\d$/, '');
  return { flavour: 'minikube', cluster, isControlPlane: cluster === name };
}

/** The cluster that a container is a node of, or publishes the API for. */
export function contextOf(labels: Labels): string | undefined {
  const role = roleOf(labels);
  if (role) return `${role.flavour}-${role.cluster}`;
  return labels['k3d.role'] === 'loadbalancer' ? `k3d-${labels['k3d.cluster']}` : undefined;
}

/** Docker Desktop leaves its own kind cluster out of the list of containers, but answers for each by name. */
async function desktopNodes(docker: Docker): Promise<NodeFacts[]> {
  const found: NodeFacts[] = [];
  for (let index = 0; ; index++) {
    const name = index === 0 ? 'desktop-control-plane' : `desktop-worker${index === 1 ? '' : index}`;
    const about = await docker
      .getContainer(name)
      .inspect()
      .catch(() => undefined);
    if (!about) return found;
    const role = roleOf(about.Config.Labels ?? {});
    const { Networks: networks, Ports } = about.NetworkSettings;
    const publishedPorts = Object.entries(Ports ?? {}).flatMap(([port, bindings]) =>
      (bindings ?? []).map(({ HostIp, HostPort }) => ({
        IP: HostIp,
        PrivatePort: parseInt(port),
        PublicPort: Number(HostPort),
      })),
    );
    if (role && about.State.Running) found.push({ ...role, id: about.Id, name, networks, publishedPorts });
  }
}

export async function findNodes({
  docker,
  timeouts,
}: {
  docker: Docker;
  timeouts: Timeouts;
}): Promise<ClusterNode[]> {
  const [containers, hidden] = await Promise.all([docker.listContainers(), desktopNodes(docker)]);
  // k3d publishes the API's port on a load balancer, not on a server.
  const balancerPorts = (context?: string): PublishedPort[] =>
    containers.flatMap(({ Labels, Ports }) =>
      !roleOf(Labels ?? {}) && contextOf(Labels ?? {}) === context ? (Ports ?? []) : [],
    );
  const listed = containers.flatMap(({ Id: id, Names, Labels, NetworkSettings, Ports }): NodeFacts[] => {
    const role = roleOf(Labels ?? {});
    if (!role) return [];
    const [name, networks] = [Names[0]?.slice(1) ?? id, NetworkSettings?.Networks ?? {}];
    const publishedPorts = [...(Ports ?? []), ...balancerPorts(contextOf(Labels))].filter(
      ({ PublicPort }) => PublicPort,
    );
    return [{ ...role, id, name, networks, publishedPorts }];
  });
  return [...new Map([...hidden, ...listed].map((facts) => [facts.id, facts])).values()]
    .map((facts) => new ClusterNode(docker, facts, timeouts))
    .sort((a, b) => a.name.localeCompare(b.name));
}

/**
 * The nodes of one cluster. `name` is the cluster's own, such as `dev`, or has its tool's before it, such as
 * `k3d-dev`.
 */
export function nodesOf(nodes: ClusterNode[], name: string): ClusterNode[] {
  const exact = nodes.filter(({ cluster }) => cluster === name);
  const wanted = name === 'docker-desktop' ? 'kind-desktop' : name;
  const found = exact.length > 0 ? exact : nodes.filter(({ context }) => context === wanted);
  const contexts = [...new Set(found.map(({ context }) => context))];
  if (contexts.length > 1)
    throw new Error(`more than one cluster is called ${name}; say ${contexts.join(' or ')}`);
  if (found.length > 0) return found;
  const running = [...new Set(nodes.map(({ cluster }) => cluster))];
  throw new Error(
    `no k3d or kind cluster ${name} is running; ${running.length > 0 ? `these are: ${running.join(', ')}` : 'none is, and no minikube'}`,
  );
}
