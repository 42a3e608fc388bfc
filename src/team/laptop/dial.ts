import { once } from 'node:events';
import {
  type ClientRequest,
  type IncomingMessage,
  type OutgoingHttpHeaders,
  request,
  type RequestOptions,
} from 'node:http';
import type { Socket } from 'node:net';
import { unescape } from 'node:querystring';
import type { SecureContext } from 'node:tls';
import { limits } from '../../base/limits.js';
import { dial } from '../../base/net/dial.js';
import { addressesOf } from '../../base/net/lookup.js';
import { proxyAuthorization, proxyFor, type ProxyRules } from '../../base/net/proxy-rules.js';
import { startTls } from '../../base/net/start-tls.js';
import { portOf } from '../../base/net/urls.js';
import { basicHeader } from '../../base/oci/auth.js';
import { parseJson } from '../../base/oci/manifest.js';
import { readAtMost } from '../../base/oci/range.js';
import { hostnameOf } from '../../base/oci/reference.js';
import { printable } from '../../base/text/terminal.js';
import type { Timeouts } from '../../base/timeouts.js';
import {
  LINK_PATH,
  LINK_PROTOCOL,
  readMessage,
  SINCE_HEADER,
  type Welcome,
  welcomeSchema,
} from '../link/protocol.js';

/** How to reach a gateway, and as whom. */
export interface GatewayRoute {
  url: URL;
  proxyRules: ProxyRules;
  /** For the gateway, and for a corporate proxy that speaks TLS. */
  trust: SecureContext;
  timeouts: Timeouts;
}

/** The gateway has answered, and said no. */
export class GatewayRefusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export const userIn = ({ username }: URL): string => unescape(username);

/** Sends a request over a connection, and gives its answer. After an upgrade or a CONNECT, the connection stays open. */
async function exchange(
  socket: Socket,
  options: RequestOptions,
  signal: AbortSignal,
): Promise<IncomingMessage> {
  const outgoing: ClientRequest = request({ ...options, createConnection: () => socket }).end();
  const answers = ['response', 'upgrade', 'connect'].map((event) => once(outgoing, event, { signal }));
  const [response, , head] = (await Promise.race(answers)) as [IncomingMessage, Socket?, Buffer?];
  if (head?.length) socket.unshift(head);
  return response;
}

/** Opens a connection to the gateway's port, through the corporate proxy if there is one. */
export async function reachGateway(
  { url, proxyRules, trust, timeouts }: GatewayRoute,
  signal: AbortSignal,
): Promise<Socket> {
  // A laptop may use the gateway as its upstream proxy too.
  const configured = proxyFor(proxyRules, url);
  const proxy = configured?.host === url.host ? undefined : configured;
  const first = proxy ?? url;
  const addresses = await addressesOf(hostnameOf(first.host), timeouts.upstreamConnect);
  const plain = await dial(addresses, { port: portOf(first) }, timeouts, signal);
  if (!proxy) return plain;
  try {
    const socket =
      proxy.protocol === 'https:' ? await startTls(plain, proxy, { secureContext: trust }, signal) : plain;
    const [path, login] = [`${url.hostname}:${portOf(url)}`, proxyAuthorization(proxy)];
    const headers = { host: path, ...(login && { 'proxy-authorization': login }) };
    const { statusCode, statusMessage } = await exchange(
      socket,
      { method: 'CONNECT', path, headers },
      signal,
    );
    if (statusCode === 200) return socket;
    throw new Error(`the proxy ${proxy.host} answered ${statusCode} ${statusMessage}`);
  } catch (error) {
    plain.destroy();
    throw error;
  }
}

async function refusalIn(response: IncomingMessage): Promise<GatewayRefusal> {
  const { statusCode = 0, statusMessage = '' } = response;
  const body = await readAtMost(response, limits.errorBytes, 'an error').catch(() => Buffer.alloc(0));
  const said = (parseJson(body) as { errors?: { message?: unknown }[] } | undefined)?.errors?.[0]?.message;
  const message =
    statusCode === 404
      ? 'it takes no laptops; is it an autoregistry of this version?'
      : typeof said === 'string'
        ? said
        : statusMessage;
  return new GatewayRefusal(statusCode, printable(message.slice(0, 500)));
}

async function ask(
  route: GatewayRoute,
  path: string,
  headers: OutgoingHttpHeaders,
  signal: AbortSignal,
): Promise<IncomingMessage> {
  const { url, trust } = route;
  const plain = await reachGateway(route, signal);
  try {
    const socket =
      url.protocol === 'https:' ? await startTls(plain, url, { secureContext: trust }, signal) : plain;
    const response = await exchange(socket, { path, headers: { host: url.host, ...headers } }, signal);
    if (response.statusCode === (headers.upgrade ? 101 : 200)) return response;
    throw await refusalIn(response);
  } catch (error) {
    plain.destroy();
    throw error;
  }
}

const loginTo = ({ url }: GatewayRoute, password: string): OutgoingHttpHeaders => ({
  authorization: basicHeader({ username: userIn(url), password }),
});

/** Checks a login, and opens no link. */
export async function logInAt(route: GatewayRoute, password: string, signal: AbortSignal): Promise<Welcome> {
  return readMessage(
    await ask(route, LINK_PATH, loginTo(route, password), signal),
    welcomeSchema,
    limits.tokenBytes,
  );
}

/** Gives a connection on which the gateway will speak HTTP/2. */
export async function dialGateway(
  route: GatewayRoute,
  password: string,
  since: number,
  signal: AbortSignal,
): Promise<Socket> {
  const headers = {
    ...loginTo(route, password),
    connection: 'upgrade',
    upgrade: LINK_PROTOCOL,
    [SINCE_HEADER]: since,
  };
  return (await ask(route, LINK_PATH, headers, signal)).socket;
}
