import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { jsonReply, type Reply } from '../../base/http/reply.js';
import { denied, RegistryError } from '../../base/oci/errors.js';
import { patternsOf } from '../../base/settings/build-patterns.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Links } from '../../team/gateway/links.js';
import { LINK_PROTOCOL, SINCE_HEADER, type Welcome } from '../../team/link/protocol.js';
import type { AccessControl } from '../access/access-control.js';
import type { Client } from '../access/client.js';

const SWITCHING = `HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: ${LINK_PROTOCOL}\r\n\r\n`;

/** Where laptops connect to a gateway, and where other replicas send their questions for them. */
export class LinkEndpoint {
  constructor(
    private readonly settings: Pick<Settings, 'access'>,
    private readonly accessControl: AccessControl,
    private readonly links: Links,
  ) {}

  /** A replica needs no admitted address and no login: its signature admits it. */
  answerReplica(request: IncomingMessage, response: ServerResponse): Promise<void> | undefined {
    const { replicas } = this.links;
    return replicas?.hasSigned(request)
      ? replicas.answer(request, response, (call) => this.links.perform(call))
      : undefined;
  }

  private async logIn({ socket, headers }: IncomingMessage, client: Client): Promise<void> {
    await this.accessControl.admit(socket, client);
    await this.accessControl.logIn(client, headers.authorization, 'port');
    if (!client.user || this.settings.access.builds.length === 0)
      throw denied('this gateway takes no builds; its admin can set access.builds');
  }

  /** Checks the address and the login, and gives the user's names. */
  private async admit(request: IncomingMessage, client: Client): Promise<string[]> {
    await this.logIn(request, client);
    const names = patternsOf(this.settings.access.builds, client.user!).map(({ text }) => text);
    if (names.length === 0)
      throw denied(
        `access.builds gives ${client.user} no name, since that login cannot be part of an image's name`,
      );
    return names;
  }

  async welcome(request: IncomingMessage, client: Client): Promise<Reply> {
    const names = await this.admit(request, client);
    const welcome: Welcome = { names, since: await this.links.nextSince(client.user!) };
    return jsonReply(welcome, { 'cache-control': 'no-store' });
  }

  async upgrade(request: IncomingMessage, socket: Socket, client: Client): Promise<void> {
    await this.admit(request, client);
    const since = Number(request.headers[SINCE_HEADER]);
    if (request.headers.upgrade !== LINK_PROTOCOL || !Number.isFinite(since))
      throw new RegistryError(
        400,
        'UNSUPPORTED',
        `this gateway speaks ${LINK_PROTOCOL}; upgrade autoregistry on both sides`,
      );
    await this.links.open({
      user: client.user!,
      address: client.address,
      since,
      socket,
      accept: () => new Promise((written) => socket.write(SWITCHING, () => written())),
      recheck: () => this.logIn(request, { ...client, user: undefined }),
    });
  }
}
