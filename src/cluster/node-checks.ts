import { messageOf } from '../async/failure.js';
import { isLocalhost } from '../oci/reference.js';
import type { ClusterNode } from './node.js';
import { CA_ON_NODE, installCaCommand } from './set-up.js';
import { type ProxyPlace, reaches, readWiring, routeOf, type Wiring } from './wiring.js';

export interface Check {
  name: string;
  status: 'ok' | 'warn' | 'fail';
  detail: string;
  fix?: string;
}

export interface ExpectedProxy extends ProxyPlace {
  registries: string[];
  caPath: string;
  caPem: string;
  distrustfulClients: string[];
}

/** Whether the CA is in a place that containerd reads. One line of it is enough to know it by. */
async function findCa(node: ClusterNode, { configPath }: Wiring, caPem: string): Promise<string> {
  const line = caPem.split('-----END')[0]?.trim().split('\n').at(-2) ?? '';
  return (await node.script('find-ca', line, configPath ?? '/nonexistent', CA_ON_NODE)).trim();
}

async function diagnose(node: ClusterNode, proxy: ExpectedProxy): Promise<Omit<Check, 'name'>> {
  const wiring = await readWiring(node);
  const attach = `autoregistry attach ${node.flavour}-${node.cluster}`;
  const routes = proxy.registries.map((registry) => ({
    registry,
    route: routeOf(registry, wiring, node, proxy),
  }));
  const used = routes.flatMap(({ route }) => route ?? []);
  if (used.length === 0) return { status: 'warn', detail: 'does not use this proxy', fix: attach };

  for (const origin of new Set(used.map(({ url }) => url.origin))) {
    const answer = await reaches(node, origin);
    if (answer === 'refused') {
      return {
        status: 'fail',
        detail: `is not admitted at ${origin}`,
        fix: `AUTOREGISTRY_ACCESS_CLIENTS=${node.addresses[0]} autoregistry serve`,
      };
    }
    if (answer === 'no') {
      const { port } = new URL(origin);
      const fix = `autoregistry serve --listen :${port}; if it runs so, open the firewall (sudo ufw allow from ${node.addresses[0]} to any port ${port}) and run: ${attach}`;
      return { status: 'fail', detail: `cannot reach ${origin}`, fix };
    }
  }
  if (used.some(({ mirror }) => !mirror)) {
    const restart = `docker restart ${node.name}`;
    const ca = await findCa(node, wiring, proxy.caPem);
    if (ca !== 'present') {
      const fix =
        ca === 'other-mounted' ? `${restart} && ${attach}` : installCaCommand(node.name, proxy.caPath);
      return { status: 'fail', detail: 'does not trust the CA', fix };
    }
    if (node.addresses.some((address) => proxy.distrustfulClients.includes(address))) {
      return {
        status: 'warn',
        detail: 'has the CA, but rejected our certificate in its last pull',
        fix: `if the next pull fails too: ${restart}`,
      };
    }
  }
  const missed = routes
    .filter(({ registry, route }) => !route && !isLocalhost(registry))
    .map(({ registry }) => registry);
  if (missed.length > 0)
    return { status: 'warn', detail: `pulls ${missed.join(', ')} around the proxy`, fix: attach };
  return {
    status: 'ok',
    detail: `reaches ${used[0]?.url.origin}, ${used.every(({ mirror }) => mirror) ? 'and needs no CA' : 'and trusts the CA'}`,
  };
}

/** Checks from inside a node that it reaches and trusts the proxy. */
export async function checkNode(node: ClusterNode, proxy: ExpectedProxy): Promise<Check> {
  const failed = (error: unknown): Omit<Check, 'name'> => ({
    status: 'fail',
    detail: messageOf(error),
    fix: `docker logs ${node.name}`,
  });
  return { name: `node ${node.name}`, ...(await diagnose(node, proxy).catch(failed)) };
}
