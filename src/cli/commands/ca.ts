import { dirname } from 'node:path';
import type { Settings } from '../../base/settings/settings.js';
import type { Ca } from '../../base/tls/ca-files.js';
import { openSharedCa, rotateSharedCa } from '../../base/tls/shared-ca.js';
import { installCaCommand } from '../../cluster/wiring/create-commands.js';
import { report, type Reporting } from './output.js';
import { describeProxy, runningProxy } from './running-proxy.js';

function factsOf({ path, certificate, pem }: Ca): Record<string, string> {
  const sha256 = certificate.fingerprint256.replaceAll(':', '').toLowerCase();
  return {
    path,
    subject: certificate.subject,
    sha256,
    expires: new Date(certificate.validTo).toISOString(),
    pem,
  };
}

export async function printCa(settings: Settings, options: Reporting): Promise<void> {
  const { caPath, constrainTo } = await describeProxy(settings);
  const ca = await openSharedCa(dirname(caPath), settings.dataDir, constrainTo);
  report(options, factsOf(ca), () => ca.pem.trimEnd());
}

export async function rotate(settings: Settings, options: Reporting): Promise<void> {
  const { caPath, constrainTo } = await describeProxy(settings);
  const { ca, backup } = await rotateSharedCa(dirname(caPath), settings.dataDir, constrainTo);
  await (await runningProxy(settings))?.reloadCa();
  report(options, { ...factsOf(ca), backup }, () =>
    [
      `Made a new CA, ${ca.path} (SHA-256 ${factsOf(ca).sha256}).`,
      ...(backup ? [`The old one is in ${backup}; delete it once every node trusts the new one.`] : []),
      'Attached clusters need nothing. Restart the nodes of clusters that mount the CA. On other nodes, run:',
      `  ${installCaCommand('NODE', ca.path)}`,
    ].join('\n'),
  );
}
