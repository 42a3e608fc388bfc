import { isDeepStrictEqual } from 'node:util';
import { isLoopback, ownAddresses } from '../../../base/net/addresses.js';
import type { OwnPort } from '../../../base/net/own-port.js';
import { ownerOfConnection, type SocketOwner } from '../../../base/os/socket-owner.js';
import type { Daemon } from '../../../docker/daemon/daemon.js';
import type { Engine } from '../../../docker/daemon/engine-api.js';
import type { ExpectedPushes } from '../../../docker/delivery/push/expected-pushes.js';
import type { RegistryRequest } from '../request.js';

/** A daemon in a VM can be given this user name in its proxy URL, to be told from the nodes beside it. */
const DAEMON_USER = 'docker-daemon';
/** The User-Agents of dockerd and of its builder. Docker before 23 builds under containerd's name. */
const DOCKER = /^(docker\/|buildkit\/|containerd\/1\.\S*\+unknown)/;
/** dockerd passes on the User-Agent of its client. A kubelet never runs on these systems. */
const FOR_DESKTOP_CLI = /UpstreamClient\(Docker-Client\/\S+ \\?\((darwin|windows)\\?\)/;

/** Whether the request itself shows that it is not a node's. */
export const declaresDaemon = ({ client, headers }: Pick<RegistryRequest, 'client' | 'headers'>): boolean =>
  client.proxyUser === DAEMON_USER || FOR_DESKTOP_CLI.test(headers['user-agent'] ?? '');

/**
 * Whether a socket is a dockerd's own. One of a program that forwards for a VM, or for rootless Docker, also carries
 * the containers' traffic.
 */
export const isDockerd = ({ uid, cgroup = '', process }: SocketOwner): boolean =>
  process ? process.name === 'dockerd' : uid === 0 && cgroup.includes('docker');

/**
 * Recognises the requests of our own daemon, which must get the registry's image and not its own. An address and a
 * version prove nothing, since a node may run the same Docker behind the same address. So the daemon is made to ask us
 * for a secret name, and the kernel tells who holds that connection and each later one. In doubt, a client is a node.
 */
export class DaemonIdentity {
  private readonly owners = new WeakMap<Engine, Promise<SocketOwner | undefined>>();

  constructor(
    private readonly daemon: Daemon,
    private readonly expectedPushes: ExpectedPushes,
    private readonly port: OwnPort,
  ) {}

  async sent(request: RegistryRequest): Promise<boolean> {
    const { address } = request.client;
    if (!DOCKER.test(request.headers['user-agent'] ?? '')) return false;
    if (declaresDaemon(request)) return true;
    if (!this.daemon.enabled || !(isLoopback(address) || ownAddresses().includes(address))) return false;
    const owner = await ownerOfConnection(request.client);
    if (!owner || !isDockerd(owner)) return false;
    const { daemonAnswer, daemonGlance } = this.daemon.timeouts;
    return isDeepStrictEqual(
      owner,
      await this.daemon.glance((engine) => this.ownerOf(engine), daemonAnswer, daemonGlance),
    );
  }

  private ownerOf(engine: Engine): Promise<SocketOwner | undefined> {
    const find = async (): Promise<SocketOwner | undefined> => {
      let owner: SocketOwner | undefined;
      await this.expectedPushes.probe(engine, this.port.loopbackHost, async (peer) => {
        owner ??= await ownerOfConnection(peer);
      });
      // The daemon may only have been busy, so it is asked again next time.
      if (!owner) this.owners.delete(engine);
      return owner;
    };
    if (!this.owners.has(engine)) this.owners.set(engine, find());
    return this.owners.get(engine)!;
  }
}
