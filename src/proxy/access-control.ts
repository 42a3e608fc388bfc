import type { Socket } from 'node:net';
import { matcher } from '../config/registries.js';
import type { Settings } from '../config/settings.js';
import { inNetwork } from '../config/values.js';
import type { Bridges } from '../daemon/bridges.js';
import { parseBasic } from '../oci/auth.js';
import { denied, RegistryError } from '../oci/errors.js';
import type { Client } from '../registry/request.js';
import { isLoopback, plainAddress } from './addresses.js';
import type { Users } from './users.js';

const CHALLENGE = 'Basic realm="autoregistry"';

/** Who is admitted, and who they are. */
export class AccessControl {
  private readonly admitted = new WeakMap<Socket, Promise<boolean>>();
  private readonly rules: Map<string, Client['mayUse']>;

  constructor(
    private readonly access: Settings['access'],
    private readonly bridges: Bridges,
    private readonly users?: Users,
  ) {
    this.rules = new Map(
      Object.entries(access.repositories).map(([user, patterns]) => [user, matcher(patterns)]),
    );
  }

  get requiresLogin(): boolean {
    return this.users !== undefined;
  }

  admits(socket: Socket): Promise<boolean> {
    let verdict = this.admitted.get(socket);
    if (!verdict) {
      const address = plainAddress(socket.remoteAddress);
      const listed =
        isLoopback(address) || this.access.clients.some((network) => inNetwork(address, network));
      verdict = listed ? Promise.resolve(true) : this.bridges.contain(address);
      this.admitted.set(socket, verdict);
    }
    return verdict;
  }

  async admit(socket: Socket, { address }: Client): Promise<void> {
    if (!(await this.admits(socket))) throw denied(`${address} is not admitted; see access.clients`);
  }

  /** Fills in the user, or throws the challenge. */
  async logIn(client: Client, header: string | undefined, via: 'proxy' | 'port'): Promise<void> {
    if (!this.users) return;
    const login = parseBasic(header);
    if (!login || !(await this.users.verify(login, client.address))) {
      const message = login
        ? `wrong password or unknown user ${login.username.slice(0, 64)}`
        : 'this proxy needs a login';
      throw via === 'proxy'
        ? new RegistryError(407, 'UNAUTHORIZED', message, { 'proxy-authenticate': CHALLENGE })
        : new RegistryError(401, 'UNAUTHORIZED', message, { 'www-authenticate': CHALLENGE });
    }
    client.user = login.username;
    client.mayUse = this.rules.get(login.username);
  }
}
