import { rm } from 'node:fs/promises';
import { delimiter, join, resolve } from 'node:path';
import { createSecureContext } from 'node:tls';
import { activeTimeoutSignal } from '../../../base/async/deadline.js';
import { failWith, messageOf, UsageError } from '../../../base/errors.js';
import { hashName } from '../../../base/oci/digest.js';
import {
  type BuildPattern,
  exampleOf,
  parseBuildPattern,
  USER,
} from '../../../base/settings/build-patterns.js';
import type { Flags } from '../../../base/settings/overrides.js';
import type { ConnectSettings } from '../../../base/settings/schema.js';
import type { Settings } from '../../../base/settings/settings.js';
import { GATEWAY_URL, parseGatewayUrl } from '../../../base/settings/values.js';
import { withSection } from '../../../base/settings/yaml-file.js';
import { defaultTimeouts } from '../../../base/timeouts.js';
import { systemRoots } from '../../../base/tls/system-roots.js';
import { readCaFile } from '../../../base/tls/trust.js';
import { collectionPaths, getJson, withQuery } from '../../../cluster/kubernetes/api.js';
import { NamedContext } from '../../../cluster/kubernetes/named-context.js';
import { listFolder, writeWhole } from '../../../content/store/disk/files.js';
import { type GatewayRoute, logInAt, userIn } from '../../../team/laptop/dial.js';
import type { LinkStatus } from '../../../team/laptop/gateway-link.js';
import type { Welcome } from '../../../team/link/protocol.js';
import { fileToEdit, saveSettings } from '../edit-settings.js';
import { report, type Reporting } from '../output.js';
import { describeProxy, runningProxy } from '../running-proxy.js';
import { ensureUp } from '../service.js';
import { askToTrust } from './gateway-ca.js';
import { readPassword } from './prompts.js';

export interface ConnectOptions extends Reporting, Flags {
  passwordStdin?: boolean;
  caFile?: string;
  context?: string;
  namespace?: string;
  rollout?: boolean;
  up?: boolean;
}

const folderOf = ({ dataDir }: Settings): string => join(dataDir, 'connect');

/** The part of `connect` that names the shared cluster, once the account is seen to work there. */
async function clusterIn({ context, namespace, rollout }: ConnectOptions): Promise<Partial<ConnectSettings>> {
  if (!context && !namespace && !rollout) return {};
  if (!context || !namespace)
    throw new UsageError('restarts on the shared cluster need both --context and --namespace');
  const kubeconfig =
    process.env.KUBECONFIG?.split(delimiter)
      .filter(Boolean)
      .map((path) => resolve(path))
      .join(delimiter) || undefined;
  const pods = withQuery(collectionPaths('Pod', namespace)[0]!, { limit: '1' });
  const api = new NamedContext({ context, namespace, kubeconfig }, defaultTimeouts).connect();
  await getJson(api, pods)
    .catch(failWith(`cannot list the pods of ${namespace} in the context ${context}`))
    .finally(() => api.close());
  return { context, namespace, kubeconfig, rollout: rollout || undefined };
}

/** Settles which CA to trust, then asks for the password, and checks both at the gateway. */
async function logIn(
  { upstreamProxy }: Settings,
  url: URL,
  options: ConnectOptions,
): Promise<Welcome & { password: string; ca?: string }> {
  const routeWith = (ca?: string): GatewayRoute => {
    const proxysCas = upstreamProxy.caFile ? readCaFile(upstreamProxy.caFile) : [];
    return {
      url,
      proxyRules: upstreamProxy,
      timeouts: defaultTimeouts,
      trust: createSecureContext({ ca: [...systemRoots(process.env), ...proxysCas, ...(ca ? [ca] : [])] }),
    };
  };
  try {
    const ca = options.caFile
      ? readCaFile(options.caFile).join('\n')
      : url.protocol === 'https:'
        ? await askToTrust(routeWith())
        : undefined;
    const password = await readPassword(options.passwordStdin, `Password of ${userIn(url)} at ${url.host}: `);
    return {
      ...(await logInAt(routeWith(ca), password, activeTimeoutSignal(defaultTimeouts.handshake))),
      password,
      ca,
    };
  } catch (cause) {
    if (cause instanceof UsageError) throw cause;
    throw new Error(`cannot connect to ${url.host}: ${messageOf(cause)}`, { cause });
  }
}

function describeConnection(
  { gateway, user }: LinkStatus,
  names: BuildPattern[],
  { context, namespace }: Partial<ConnectSettings>,
): string {
  return [
    `Connected to ${gateway} as ${user}. What you build under these names now goes there:`,
    ...names.map(({ text }) => `  ${text}`),
    `Try it:\n  docker build -t ${exampleOf(names[0]!)} .`,
    context
      ? `Workloads in ${namespace} (${context}) that are opted in restart for each build.`
      : 'Pods need imagePullPolicy: Always to get a new build. To have them restarted for you, add --context and --namespace.',
  ].join('\n');
}

export async function connect(settings: Settings, address: string, options: ConnectOptions): Promise<void> {
  const url = parseGatewayUrl(address);
  if (!url) throw new UsageError(`expected ${GATEWAY_URL}`);
  const cluster = await clusterIn(options);
  const { password, ca, since, names: offered } = await logIn(settings, url, options);
  const names = offered.flatMap((text) => parseBuildPattern(text) ?? []);
  // No gateway's settings give such a pattern, and it could cover images that have nothing to do with this user.
  if (names.length === 0 || names.some(({ text }) => !text.includes(userIn(url)) || text.includes(USER)))
    throw new Error(`${url.host} asks for names that are not ${userIn(url)}'s own: ${offered.join(', ')}`);

  const proxy = await ensureUp(settings, options);
  const operations = (await runningProxy(settings))!;
  // An older proxy fails here, before its settings have a key that it can't read.
  await operations.awaitLink();

  // Each gateway has its own files, so that an earlier link never sends its gateway this password.
  const [passwordFile, caFile] = ['password', 'ca.crt'].map((name) =>
    join(folderOf(settings), `${hashName(url.href).slice(0, 12)}.${name}`),
  ) as [string, string];
  const keep = (path: string, text: string): Promise<void> =>
    writeWhole(folderOf(settings), path, text, true);
  await Promise.all([keep(passwordFile, `${password}\n`), ca && keep(caFile, ca)]);
  const section = {
    url: url.href.replace(/\/$/, ''),
    passwordFile,
    caFile: ca && caFile,
    names: names.map(({ text }) => text),
    since,
    ...cluster,
  };
  const file = fileToEdit(settings, { ...proxy, serving: true }, options);
  await saveSettings(file, (text) => withSection(text, 'connect', section), options);
  await operations.reloadSettings();
  for (const name of await listFolder(folderOf(settings))) {
    const path = join(folderOf(settings), name);
    if (path !== passwordFile && path !== section.caFile) await rm(path, { force: true });
  }

  const link = await operations.awaitLink();
  if (!link) throw new Error(`${file} is changed, but the running proxy reads another file`);
  if (link.state !== 'connected')
    throw new Error(
      `the login is saved, but the proxy cannot connect yet, and goes on trying: ${link.problem}`,
    );
  report(options, { ...link, file, example: exampleOf(names[0]!) }, () =>
    describeConnection(link, names, cluster),
  );
}

export async function disconnect(settings: Settings, options: Reporting & Flags): Promise<void> {
  const proxy = await describeProxy(settings);
  const gateway = proxy.link?.gateway ?? settings.connect?.url.origin;
  if (gateway) {
    await saveSettings(fileToEdit(settings, proxy, options), (text) => withSection(text, 'connect'), options);
    await (await runningProxy(settings))?.reloadSettings();
  }
  await rm(folderOf(settings), { recursive: true, force: true });
  report(options, { disconnected: Boolean(gateway), gateway }, () =>
    gateway
      ? `Disconnected from ${gateway}, and removed the password. The gateway keeps the builds that it has.`
      : 'This machine is not connected to a gateway.',
  );
}
