import { listenerNames } from '../../base/net/host-names.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Authority, Leaf } from '../../base/tls/authority.js';
import { readKeyPair } from '../../base/tls/trust.js';

/** The listener's certificate as it should be now, or nothing for a plain listener. */
export async function listenerCertificate(
  settings: Settings,
  authority: Authority,
): Promise<Leaf | undefined> {
  const { tls } = settings;
  if (tls === false) return undefined;
  if (tls === true) {
    const names = listenerNames(settings.access.hostnames);
    const forbidden = authority.forbidden(names);
    return authority.issue(names.filter((name) => !forbidden.includes(name)));
  }
  return readKeyPair(tls.certFile, tls.keyFile);
}
