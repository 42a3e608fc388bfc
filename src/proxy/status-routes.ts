import { readFileSync } from 'node:fs';
import { INSTALL_SCRIPT } from '../cluster/set-up.js';
import { RegistryError } from '../oci/errors.js';
import { type Client, type Exchange, isRead } from '../registry/exchange.js';
import { send, sendJson, unsupported } from '../registry/respond.js';
import type { Metrics } from '../status/metrics.js';
import { PAGE, PAGE_POLICY } from '../status/page.js';
import type { Snapshot } from '../status/snapshot.js';

export const INSTANCE_HEADER = 'x-autoregistry-instance';
const PUBLIC = ['/healthz', '/readyz', '/ca.crt', '/install-ca.sh'];
const TEXT = { 'content-type': 'text/plain; charset=utf-8' };

interface Sources {
  instance: string;
  caPem(): string;
  /** Rejects with the reason while the proxy should get no traffic. */
  ready(): Promise<void>;
  snapshot(client: Client): Promise<Snapshot>;
  metrics: Metrics;
}

/** The port's own paths. They only read: whatever changes things goes through the control socket. */
export class StatusRoutes {
  constructor(private readonly sources: Sources) {}

  isPublic(pathname: string): boolean {
    return PUBLIC.includes(pathname);
  }

  async handle(exchange: Exchange): Promise<void> {
    const { sources } = this;
    const { response, pathname, client } = exchange;
    if (!isRead(exchange)) throw unsupported('GET, HEAD');
    response.setHeader('cache-control', 'no-store').setHeader('x-content-type-options', 'nosniff');
    switch (pathname) {
      case '/healthz':
        return send(response, 200, { ...TEXT, [INSTANCE_HEADER]: sources.instance }, 'ok\n');
      case '/readyz':
        return sources.ready().then(
          () => send(response, 200, TEXT, 'ok\n'),
          (error: Error) => send(response, 503, TEXT, `${error.message}\n`),
        );
      case '/ca.crt':
        return send(response, 200, { 'content-type': 'application/x-pem-file' }, sources.caPem());
      case '/install-ca.sh':
        return send(response, 200, TEXT, readFileSync(INSTALL_SCRIPT));
      case '/metrics': {
        const { contentType, text } = await sources.metrics.scrape();
        return send(response, 200, { 'content-type': contentType }, text);
      }
      case '/api/status':
        return sendJson(response, await sources.snapshot(client));
      case '/':
        return send(
          response,
          200,
          { 'content-type': 'text/html; charset=utf-8', 'content-security-policy': PAGE_POLICY },
          PAGE,
        );
      default:
        throw new RegistryError(404, 'UNSUPPORTED', 'no such path');
    }
  }
}
