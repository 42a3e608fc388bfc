import { readFileSync } from 'node:fs';
import { INSTANCE_HEADER } from '../../base/http/headers.js';
import { isRead } from '../../base/http/methods.js';
import { jsonReply, type Reply, reply } from '../../base/http/reply.js';
import { RegistryError, unsupported } from '../../base/oci/errors.js';
import type { Metrics } from '../../base/status/metrics.js';
import { buildPage } from '../../base/status/page.js';
import type { Snapshot } from '../../base/status/snapshot.js';
import { INSTALL_SCRIPT } from '../../cluster/wiring/create-commands.js';
import type { Client } from '../access/client.js';
import type { RegistryRequest } from '../registry/request.js';

const PUBLIC = ['/healthz', '/readyz', '/ca.crt', '/install-ca.sh'];
const TEXT = { 'content-type': 'text/plain; charset=utf-8' };

interface Sources {
  instance: string;
  caPem(): string;
  /** Rejects with the reason while a balancer should send the proxy no traffic. */
  ready(): Promise<void>;
  snapshot(client: Client): Promise<Snapshot>;
  metrics: Metrics;
}

/**
 * Serves the status page, health checks, metrics and the CA. They are read-only: commands that change things use the
 * control socket.
 */
export class StatusRoutes {
  constructor(private readonly sources: Sources) {}

  isPublic(pathname: string): boolean {
    return PUBLIC.includes(pathname);
  }

  async handle(request: RegistryRequest): Promise<Reply> {
    if (!isRead(request)) throw unsupported('GET, HEAD');
    const answer = await this.route(request);
    return {
      ...answer,
      headers: { ...answer.headers, 'cache-control': 'no-store', 'x-content-type-options': 'nosniff' },
    };
  }

  private async route({ pathname, client }: RegistryRequest): Promise<Reply> {
    const { sources } = this;
    switch (pathname) {
      case '/healthz':
        return reply(200, { ...TEXT, [INSTANCE_HEADER]: sources.instance }, 'ok\n');
      case '/readyz':
        return sources.ready().then(
          () => reply(200, TEXT, 'ok\n'),
          (error: Error) => reply(503, TEXT, `${error.message}\n`),
        );
      case '/ca.crt':
        return reply(200, { 'content-type': 'application/x-pem-file' }, sources.caPem());
      case '/install-ca.sh':
        return reply(200, TEXT, readFileSync(INSTALL_SCRIPT));
      case '/metrics': {
        const { contentType, text } = await sources.metrics.scrape();
        return reply(200, { 'content-type': contentType }, text);
      }
      case '/api/status':
        return jsonReply(await sources.snapshot(client));
      case '/': {
        const { html, policy } = buildPage();
        return reply(
          200,
          { 'content-type': 'text/html; charset=utf-8', 'content-security-policy': policy },
          html,
        );
      }
      default:
        throw new RegistryError(404, 'UNSUPPORTED', 'no such path');
    }
  }
}
