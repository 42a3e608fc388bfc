import { homedir, release } from 'node:os';
import type { Check } from '../../../app/checks/check.js';
import { describeSettings, type ProxyDescription } from '../../../app/control/description.js';
import type { Settings } from '../../../base/settings/settings.js';
import { describeNodes } from '../../../base/status/workloads.js';
import { printable } from '../../../base/text/terminal.js';
import { VERSION } from '../../../base/version.js';
import { logFileIn, serviceFolder } from '../../service/definition.js';
import { findInstalled } from '../../service/installed.js';
import { lastLines } from '../../service/log-file.js';
import { variablesFor } from '../../service/variables.js';
import { proxysDaemon } from '../daemons.js';
import { describeProxy, runningProxy } from '../running-proxy.js';
import { findSecrets, hideSecrets } from './secrets.js';

const LOG_LINES = 100;
/** The variables whose values are shown. Of the others, only the names are. */
const SHOWN =
  /^(PATH|DOCKER_(HOST|CONTEXT|CONFIG)|XDG_\w+|NODE_EXTRA_CA_CERTS|SSL_CERT_(FILE|DIR)|NO_PROXY)$/i;
const DAEMON_FACTS = [
  'ServerVersion',
  'OperatingSystem',
  'Architecture',
  'KernelVersion',
  'Driver',
  'DriverStatus',
];

const describeVariables = (env: Record<string, string>): object =>
  Object.fromEntries(
    Object.entries(env).flatMap(([name, value]) => (value ? [[name, SHOWN.test(name) ? value : 'set']] : [])),
  );

function chosenSettings(settings: Settings): object {
  const { file, dataDir, docker, cluster, access, store, tls, upstreamProxy, drainSeconds } = settings;
  const registries = settings.registries.defined().map(({ name, upstreams, pushTo, credentials }) => {
    const login = typeof credentials === 'string' ? credentials : 'from the settings';
    return `${name}: upstream ${upstreams.map(({ origin }) => origin).join(', ') || 'none'}; pushTo ${pushTo}; credentials ${login}`;
  });
  return {
    ...{ file, dataDir, docker, cluster, drainSeconds, registries },
    tls: tls !== false,
    upstreamProxy: upstreamProxy.https?.origin,
    access: { clients: access.clients.length, users: Boolean(access.users) },
    store: { maxSize: store.maxSize, registry: store.registry?.origin },
  };
}

async function describeDaemon(proxy: ProxyDescription): Promise<object> {
  const engine = await proxysDaemon(proxy);
  const info = await engine.json<Record<string, unknown>>({ path: '/info' });
  const facts = Object.fromEntries(DAEMON_FACTS.map((name) => [name, info[name]]));
  return { url: engine.address.url, source: engine.address.source, ...facts };
}

/** Counts the workloads by state. Their details and logs are left out, since a pod may print anything. */
async function describeClusters(settings: Settings): Promise<object[]> {
  const clusters = (await (await runningProxy(settings))?.glance()) ?? [];
  return clusters.map((cluster) => {
    const workloads: Record<string, number> = {};
    for (const { state } of cluster.workloads) workloads[state] = (workloads[state] ?? 0) + 1;
    return { name: cluster.name, nodes: describeNodes(cluster), workloads };
  });
}

/** `doctor --report`: what a bug report needs, with no secret in it. */
export async function buildReport(settings: Settings, checks: Check[]): Promise<unknown> {
  const orNothing = <T>(work: Promise<T>): Promise<T | undefined> => work.catch(() => undefined);
  const proxy = (await orNothing(describeProxy(settings))) ?? {
    ...describeSettings(settings),
    serving: false,
  };
  const services = (await orNothing(findInstalled(settings))) ?? [];
  const { serving, version, node, listen, inBackground, delivery, notices } = proxy;
  const report = {
    autoregistry: VERSION,
    system: `${process.platform} ${release()} ${process.arch}, Node ${process.version}`,
    checks,
    proxy: { serving, version, node, listen, inBackground, delivery, notices },
    services: services.map(({ manager, slot, enabled, active, command, env }) => ({
      ...{ manager: manager.name, name: slot.name, enabled, active, command },
      variables: describeVariables(env),
    })),
    shell: describeVariables(variablesFor(settings)),
    settings: chosenSettings(settings),
    daemon: await orNothing(describeDaemon(proxy)),
    clusters: serving ? await orNothing(describeClusters(settings)) : undefined,
    log: await orNothing(lastLines(logFileIn(serviceFolder(settings)), LOG_LINES)),
  };
  const secrets = findSecrets(settings, [process.env, ...services.map(({ env }) => env)]);
  const home = homedir().length > 1 ? homedir() : '~';
  const clean = (text: string): string => printable(hideSecrets(text, secrets)).replaceAll(home, '~');
  return JSON.parse(
    JSON.stringify(report, (_, value: unknown) => (typeof value === 'string' ? clean(value) : value)),
  );
}
