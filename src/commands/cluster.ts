import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { dirname } from 'node:path';
import { codeOf, messageOf } from '../async/failure.js';
import { attach, detach } from '../cluster/attach.js';
import { type ClusterNode, findNodes, type Flavour, nodesOf } from '../cluster/node.js';
import { k3dCreate, kindCreate } from '../cluster/set-up.js';
import { type Command, pasteable } from '../cluster/shell.js';
import { ownAddresses } from '../config/addresses.js';
import { UsageError } from '../config/errors.js';
import type { Settings } from '../config/settings.js';
import { daemonFor } from '../daemon/assemble.js';
import type { Subnet } from '../daemon/bridges.js';
import type { Engine } from '../daemon/engine.js';
import type { ProxyDescription } from '../proxy/description.js';
import { openCa } from '../tls/ca-files.js';
import { print, report, type Reporting, warn } from './output.js';
import { describeProxy } from './session.js';

function engineOf({ dockerHost }: ProxyDescription): Promise<Engine> {
  return daemonFor(dockerHost)
    .engine()
    .catch((cause: unknown) => {
      throw new Error(`cannot reach the Docker daemon: ${messageOf(cause)}`, { cause });
    });
}

function requireLaptopProxy({ requiresLogin, secure }: ProxyDescription): void {
  if (!requiresLogin && !secure) return;
  throw new UsageError(
    'this command does not wire nodes to a proxy with access.users or tls; see "Wiring by hand" in docs/clusters.md',
  );
}

/** kind gives its nodes no name for the host. */
async function hostSeenFromKind(engine: Engine): Promise<string> {
  if ((await engine.info()).inVm)
    return engine.isPodman ? 'host.containers.internal' : 'host.docker.internal';
  const networks = await engine.json<{ Name: string; IPAM?: { Config?: Subnet[] | null } }[]>({
    path: '/networks',
  });
  // Before the first cluster there is no kind network, but any bridge's address is this machine's.
  const subnets = ['kind', 'bridge', 'podman'].flatMap(
    (name) => networks.find(({ Name }) => Name === name)?.IPAM?.Config ?? [],
  );
  const gateway = subnets
    .map(({ Gateway, Subnet }) => Gateway ?? Subnet?.replace(/\.0\/\d+$/, '.1'))
    .find((address) => /^[\d.]+$/.test(address ?? ''));
  const host = gateway ?? ownAddresses().find((address) => /^(?!127\.)[\d.]+$/.test(address));
  if (!host) throw new Error('the daemon has no bridge network; create one with: docker network create kind');
  return host;
}

async function run({ program, args, env, stdin }: Command): Promise<void> {
  const child = spawn(program, args, {
    env: { ...process.env, ...env },
    stdio: [stdin === undefined ? 'inherit' : 'pipe', 'inherit', 'inherit'],
  });
  child.stdin?.on('error', () => undefined).end(stdin);
  const [code] = (await once(child, 'exit').catch((cause: unknown) => {
    throw new Error(
      codeOf(cause) === 'ENOENT' ? `${program} is not on the PATH; install it first` : messageOf(cause),
      { cause },
    );
  })) as [number | null];
  if (code !== 0) throw new Error(`${program} failed${code ? ` with exit code ${code}` : ''}`);
}

export async function create(
  settings: Settings,
  flavour: Flavour,
  name: string,
  more: string[],
  options: { print?: boolean },
): Promise<void> {
  const proxy = await describeProxy(settings);
  requireLaptopProxy(proxy);
  // Docker would mount a missing file as an empty folder.
  await openCa(dirname(proxy.caPath), proxy.constrainTo);
  const command =
    flavour === 'k3d'
      ? k3dCreate(name, proxy, more)
      : await kindCreate(name, proxy, await hostSeenFromKind(await engineOf(proxy)), more);
  if (!proxy.serving)
    warn(
      'the proxy is not running, and the cluster cannot pull without it; start it with: autoregistry serve',
    );
  if (options.print) print(pasteable(command));
  else await run(command);
}

async function nodesIn(proxy: ProxyDescription, cluster: string): Promise<ClusterNode[]> {
  return nodesOf(await findNodes((await engineOf(proxy)).docker), cluster);
}

/** One node's failure doesn't leave the others half done. */
async function onEach<T>(
  nodes: ClusterNode[],
  work: (node: ClusterNode) => Promise<T>,
  show: (results: T[]) => void,
): Promise<void> {
  const outcomes = await Promise.allSettled(nodes.map(work));
  const failures = outcomes.flatMap((outcome) =>
    outcome.status === 'rejected' ? [messageOf(outcome.reason)] : [],
  );
  if (failures.length < nodes.length)
    show(outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? [outcome.value] : [])));
  if (failures.length > 0) throw new Error(failures.join('; '));
}

export async function attachCluster(settings: Settings, cluster: string, options: Reporting): Promise<void> {
  const proxy = await describeProxy(settings);
  requireLaptopProxy(proxy);
  const nodes = await nodesIn(proxy, cluster);
  if (!proxy.serving) throw new Error('the proxy is not running; start it first with: autoregistry serve');
  await onEach(
    nodes,
    (node) => attach(node, proxy.port, proxy.registries),
    (results) => {
      const lines = results.flatMap(({ node, server, restarted, setAside }) => [
        `${node} now pulls through ${server}${restarted ? ' (containerd had no config_path, and was restarted)' : ''}`,
        ...setAside.map(
          (registry) =>
            `  its own settings for ${registry} wait for detach; to keep using a mirror, make it that registry's upstream`,
        ),
      ]);
      report(options, results, () => lines.join('\n'));
    },
  );
}

export async function detachCluster(settings: Settings, cluster: string, options: Reporting): Promise<void> {
  const nodes = await nodesIn(await describeProxy(settings), cluster);
  await onEach(
    nodes,
    async (node) => ({ node: node.name, detached: await detach(node) }),
    (results) => {
      report(options, results, () =>
        results
          .map(
            ({ node, detached }) => `${node} ${detached ? 'has its own settings back' : 'was not attached'}`,
          )
          .join('\n'),
      );
    },
  );
}
