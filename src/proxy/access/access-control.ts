import type { Socket } from 'node:net';
import { memoized } from '../../base/async/memoized.js';
import { NODE_USER } from '../../base/http/headers.js';
import { inNetwork, isLoopback, ownAddresses, plainAddress } from '../../base/net/addresses.js';
import { parseBasic } from '../../base/oci/auth.js';
import { denied, RegistryError } from '../../base/oci/errors.js';
import { matcher } from '../../base/settings/registries.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Log } from '../../base/status/log.js';
import type { Bridges } from './bridges.js';
import type { Client } from './client.js';
import type { NodeTokens } from './node-tokens.js';
import { Users } from './users.js';

const CHALLENGE = 'Basic realm="autoregistry"';

/** Decides which addresses may connect, and checks clients' logins. */
export class AccessControl {
  private readonly admitted = memoized<Settings['access'], WeakMap<Socket, Promise<boolean>>>(
    () => new WeakMap(),
  );
  private readonly rules = memoized(
    ({ repositories }: Settings['access']) =>
      new Map(Object.entries(repositories).map(([user, patterns]) => [user, matcher(patterns)])),
  );
  private known?: Users;

  constructor(
    private readonly settings: Pick<Settings, 'access'>,
    private readonly bridges: Bridges,
    private readonly nodeTokens: NodeTokens,
    private readonly log: Log,
  ) {}

  /** Throws if `access.users` can't be read. */
  check(): void {
    this.users();
  }

  has(user: string): boolean {
    return this.users()?.has(user) ?? false;
  }

  rulesOf(user: string): Client['mayUse'] {
    return this.rules(this.settings.access).get(user);
  }

  private users(): Users | undefined {
    const path = this.settings.access.users;
    if (path === this.known?.path) return this.known;
    const before = this.known;
    this.known = path ? new Users(path, this.log) : undefined;
    void before?.close();
    return this.known;
  }

  async close(): Promise<void> {
    await this.known?.close();
  }

  get requiresLogin(): boolean {
    return this.settings.access.users !== undefined;
  }

  admits(socket: Socket): Promise<boolean> {
    const { access } = this.settings;
    let verdict = this.admitted(access).get(socket);
    if (!verdict) {
      const address = plainAddress(socket.remoteAddress);
      const listed =
        isLoopback(address) ||
        ownAddresses().includes(address) ||
        access.clients.some((network) => inNetwork(address, network));
      verdict = listed ? Promise.resolve(true) : this.bridges.contain(address);
      this.admitted(access).set(socket, verdict);
    }
    return verdict;
  }

  async admit(socket: Socket, { address }: Client): Promise<void> {
    if (!(await this.admits(socket))) throw denied(`${address} is not admitted; see access.clients`);
  }

  /** If the token is a wired node's, sets the client's user and gives true. */
  logInNode(client: Client, token: unknown): boolean {
    const cluster = this.requiresLogin && this.nodeTokens.verify(token);
    if (!cluster) return false;
    client.user = `cluster:${cluster}`;
    client.mayUse = this.rulesOf(client.user);
    return true;
  }

  /** Checks the login and sets the client's user. If it is missing or wrong, throws a 401 or 407 with a challenge. */
  async logIn(client: Client, header: string | undefined, via: 'proxy' | 'port'): Promise<void> {
    const [users, login] = [this.users(), parseBasic(header)];
    if (via === 'proxy') client.proxyUser = login?.username;
    if (!users) return;
    if (login?.username === NODE_USER && this.logInNode(client, login.password)) return;
    if (!login || !(await users.verify(login, client.address))) {
      const message = login
        ? `wrong password or unknown user ${login.username.slice(0, 64)}`
        : 'this proxy needs a login';
      throw via === 'proxy'
        ? new RegistryError(407, 'UNAUTHORIZED', message, { 'proxy-authenticate': CHALLENGE })
        : new RegistryError(401, 'UNAUTHORIZED', message, { 'www-authenticate': CHALLENGE });
    }
    client.user = login.username;
    client.mayUse = this.rulesOf(login.username);
  }
}
