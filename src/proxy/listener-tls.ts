import type { Settings } from '../config/settings.js';
import type { Authority, Leaf } from '../tls/authority.js';
import { readKeyPair } from '../tls/trust.js';
import { ownNames } from './request-router.js';

/** The names that the proxy's own certificate is for. */
export function listenerNames(settings: Settings): string[] {
  return [...ownNames(settings), '127.0.0.1', '::1'];
}

/** The listener's certificate as it should be now, or nothing for a plain listener. */
export async function listenerCertificate(
  settings: Settings,
  authority: Authority,
): Promise<Leaf | undefined> {
  const { tls } = settings;
  if (tls === false) return undefined;
  if (tls === true) {
    const names = listenerNames(settings);
    const forbidden = authority.forbidden(names);
    return authority.issue(names.filter((name) => !forbidden.includes(name)));
  }
  return readKeyPair(tls.certFile, tls.keyFile);
}
