import { Agent, type ClientRequestArgs } from 'node:http';
import { isIP, type Socket } from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { activeTimeoutSignal } from '../../base/async/deadline.js';
import { failWith } from '../../base/errors.js';
import { dialHost } from '../../base/net/dial.js';
import { startTls } from '../../base/net/start-tls.js';
import { askForTunnel, askSocksForTunnel } from '../../base/net/tunnels.js';
import { portOf } from '../../base/net/urls.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { Timeouts } from '../../base/timeouts.js';
import { systemRoots } from '../../base/tls/system-roots.js';
import type { Cluster } from './kubeconfig.js';

export interface ApiAddress {
  host: string;
  port: number;
}

type Options = ClientRequestArgs & Pick<ConnectionOptions, 'cert' | 'key'>;

const addressOf = (url: URL): ApiAddress => ({
  host: hostnameOf(url.host),
  port: url.protocol.startsWith('socks') ? Number(url.port || 1080) : portOf(url),
});

/** Opens and keeps the connections to an API server, by way of its proxy and with TLS, as its kubeconfig has them. */
export class ApiAgent extends Agent {
  private systemRoots?: string[];

  constructor(
    private readonly cluster: Cluster,
    private readonly timeouts: Timeouts,
    /** Where the server is reached, if not at its URL. The certificate must still be for that URL. */
    private readonly address?: ApiAddress,
  ) {
    super({ keepAlive: true, keepAliveMsecs: 30_000 });
  }

  private get roots(): string[] {
    return (this.systemRoots ??= systemRoots(process.env));
  }

  /** A connection has the identity of the client certificate that it was opened with. */
  override getName({ cert }: Options = {}): string {
    return String(cert);
  }

  override createConnection(
    options: Options,
    done?: (error: Error | null, socket: Socket) => void,
  ): undefined {
    this.open(options).then(
      (socket) => done!(null, socket),
      (error: Error) => done!(error, undefined as never),
    );
  }

  private async open({ cert, key }: Options): Promise<Socket> {
    const { server, proxy, ca, insecure, serverName = hostnameOf(server.host) } = this.cluster;
    const { host, port } = this.address ?? addressOf(proxy ?? server);
    const signal = activeTimeoutSignal(this.timeouts.apiRequest);
    const named = failWith(`cannot use the proxy ${proxy?.host}`);
    const keepAlive = { keepAlive: true, keepAliveInitialDelay: 30_000 };
    const plain = await dialHost(host, { port, ...keepAlive }, this.timeouts).catch(proxy && named);
    try {
      const socket = proxy ? await this.tunnel(plain, proxy, signal).catch(named) : plain;
      if (server.protocol === 'http:') return socket;
      const names = { host: serverName, servername: isIP(serverName) ? undefined : serverName };
      const trust = insecure ? { rejectUnauthorized: false } : { ca: ca ?? this.roots };
      return await startTls(socket, server, { ...names, ...trust, cert, key }, signal);
    } catch (error) {
      plain.destroy();
      throw error;
    }
  }

  private async tunnel(plain: Socket, proxy: URL, signal: AbortSignal): Promise<Socket> {
    const { server, ca = [] } = this.cluster;
    if (proxy.protocol.startsWith('socks')) return askSocksForTunnel(plain, proxy, server).then(() => plain);
    const socket =
      proxy.protocol === 'https:'
        ? await startTls(plain, proxy, { ca: this.roots.concat(ca) }, signal)
        : plain;
    const { statusCode, statusMessage } = await askForTunnel(socket, proxy, server, signal);
    if (statusCode !== 200) throw new Error(`it answered ${statusCode} ${statusMessage}`);
    return socket;
  }
}
