// Says why a gateway can't be reached, and what to do about it. `connect`, `status` and `doctor` all show these words.
import { codeOf, messageOf } from '../../base/errors.js';
import { localNetworkHint } from '../../base/net/local-network.js';

/** The gateway has answered, and said no. */
export class GatewayRefusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** A failure whose message has its fix already. */
export class Explained extends Error {}

const PASS_UPGRADES =
  'put a TCP balancer in its place, or have it pass the Upgrade and Connection headers on for any protocol, and not only for WebSocket';

/** For an answer that is neither what was asked for nor an error of the gateway's own. */
export function foreignAnswer(
  status: number,
  reason: string,
  isUpgrade: boolean,
  location?: string,
): Explained {
  const answer = `${status} ${reason}`.trim();
  const front = 'a reverse proxy in front of the gateway';
  const explain = (): string => {
    if (status >= 300 && status < 400)
      return `it redirects to ${location ?? 'another URL'}; connect to the gateway's own URL, past any sign-in page`;
    if (status >= 502 && status <= 504)
      return `${front} answers ${answer}; check that the gateway runs, and that the reverse proxy reaches its port`;
    if (isUpgrade) return `${front} stops the link's upgrade, and answers ${answer}; ${PASS_UPGRADES}`;
    if (status === 400)
      return `it answers ${answer}; check that the URL has the right port, and https:// if that port has TLS`;
    if (status === 401 || status === 403)
      return `${front} answers ${answer}; have it let /link through, with its Authorization header`;
    return `it answers ${answer}, but not as a gateway; check the URL's host and port, and that it is an autoregistry of this version`;
  };
  return new Explained(explain());
}

export function proxysRefusal(proxy: URL, status: number, reason: string): Explained {
  const fix =
    status === 407
      ? "put its login in the proxy's URL, in upstreamProxy or HTTPS_PROXY"
      : "ask for the gateway's host and port to be allowed there, or list the gateway in NO_PROXY";
  return new Explained(`the proxy ${proxy.host} answered ${status} ${reason}; ${fix}`);
}

const BY_CODE: [RegExp, string, string][] = [
  [/^(ENOTFOUND|EAI_)/, 'its name does not resolve', 'check the name, and your VPN'],
  [/^ECONNREFUSED$/, 'nothing listens there', 'check the port, and that it runs'],
  [/UNREACH$/, 'there is no route to it', 'check your network and VPN'],
  [
    /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG|^EPROTO$/,
    'it does not speak TLS',
    'the gateway needs tls: true',
  ],
  [
    /ALTNAME_INVALID$/,
    'its certificate is for other names',
    "add this name to the gateway's access.hostnames",
  ],
  [
    /^CERT_(HAS_EXPIRED|NOT_YET_VALID)$/,
    'its certificate is not valid at this time',
    "check this machine's clock, or have its admin renew it",
  ],
  [
    /CERT|SELF_SIGNED|UNABLE_TO_/,
    'its certificate is from a CA that is not trusted here',
    'get the CA from its admin, and run connect with --ca-file',
  ],
  [
    /^(ECONNRESET|EPIPE)$/,
    'it closed the connection',
    'check that it runs behind any balancer, and that the URL has https:// if it has TLS',
  ],
  [/^HPE_/, 'it does not speak HTTP', 'check the port, and that the URL has https:// if it has TLS'],
];

/** `proxy` is set if the failure is the corporate proxy's. */
export function explainDialFailure(error: unknown, deadline: AbortSignal, proxy?: URL): Error {
  if (error instanceof GatewayRefusal || error instanceof Explained) return error;
  const [, known, advice] = BY_CODE.find(([pattern]) => pattern.test(codeOf(error) ?? '')) ?? [];
  const cause = deadline.aborted
    ? messageOf(deadline.reason)
    : known
      ? `${known} (${codeOf(error)})`
      : messageOf(error);
  const fix = advice ?? 'check your network and VPN, and that no firewall blocks its port';
  const message = proxy
    ? `cannot use the proxy ${proxy.host}: ${cause}; check upstreamProxy and HTTPS_PROXY, or list the gateway in NO_PROXY`
    : `${cause}; ${fix}`;
  return new Explained(`${message}${localNetworkHint(error)}`, { cause: error });
}
