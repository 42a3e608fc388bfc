import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';
import type { TLSSocket } from 'node:tls';
import { activeTimeoutSignal } from '../../../base/async/deadline.js';
import { UsageError } from '../../../base/errors.js';
import { limits } from '../../../base/limits.js';
import { startTls } from '../../../base/net/start-tls.js';
import { readAtMost } from '../../../base/oci/range.js';
import { parseBoolean } from '../../../base/settings/values.js';
import { printable } from '../../../base/text/terminal.js';
import { type GatewayRoute, reachGateway } from '../../../team/laptop/dial.js';
import { explainDialFailure } from '../../../team/laptop/dial-failures.js';
import { prompt } from './prompts.js';

const UNKNOWN_ISSUER = /SELF_SIGNED|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)/;

/** The CA behind a connection that could not be verified: the end of its chain, or else what the gateway serves. */
async function claimedCa(socket: TLSSocket, signal: AbortSignal): Promise<X509Certificate | undefined> {
  let peer = socket.getPeerCertificate(true);
  while (peer.issuerCertificate && peer.issuerCertificate !== peer) peer = peer.issuerCertificate;
  const top = new X509Certificate(peer.raw);
  if (top.verify(top.publicKey)) return top;
  try {
    const request = get({
      path: '/ca.crt',
      headers: { host: 'localhost' },
      createConnection: () => socket,
      signal,
    });
    const [response] = (await once(request, 'response')) as [IncomingMessage];
    const served = new X509Certificate(await readAtMost(response, limits.errorBytes, 'the CA'));
    return top.verify(served.publicKey) ? served : undefined;
  } catch {
    return undefined;
  }
}

/** If the gateway's CA is unknown, shows it and asks. Gives it in PEM once the user trusts it. No secret is sent before. */
export async function askToTrust(route: GatewayRoute): Promise<string | undefined> {
  const { url, trust } = route;
  const signal = activeTimeoutSignal(route.timeouts.handshake);
  const socket = await startTls(
    await reachGateway(route, signal),
    url,
    { secureContext: trust, rejectUnauthorized: false },
    signal,
  ).catch((error: unknown) => Promise.reject(explainDialFailure(error, signal)));
  const isUnknown = UNKNOWN_ISSUER.test(String(socket.authorizationError));
  const ca = isUnknown ? await claimedCa(socket, signal) : undefined;
  socket.destroy();
  if (!isUnknown) return undefined;
  if (!ca)
    throw new UsageError(
      `the certificate of ${url.host} is from an unknown CA; name that CA's file with --ca-file`,
    );

  const fingerprint = ca.fingerprint256.replaceAll(':', '').toLowerCase();
  const shown = `${url.host} has a certificate from an unknown CA, ${printable(ca.subject)}, with the SHA-256 fingerprint ${fingerprint}`;
  if (!process.stdin.isTTY)
    throw new UsageError(`${shown}; get the CA from the gateway's admin, and name it with --ca-file`);
  process.stderr.write(`${shown}\nOn the gateway, \`autoregistry ca print --json\` shows the right one.\n`);
  if (!parseBoolean((await prompt('Trust it, for this gateway only? [y/N] ')).replace(/^y$/i, 'yes')))
    throw new UsageError('the CA is not trusted, so nothing was changed');
  return ca.toString();
}
