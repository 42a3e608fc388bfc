import { splitList } from './values.js';

export interface Flags {
  config?: string;
  listen?: string[];
  registry?: string[];
  dataDir?: string;
  certsDir?: string;
  logFormat?: string;
}

export interface Override {
  path: string[];
  value: unknown;
  /** The flag or variable, for error messages. */
  source: string;
}

/** The path of the service's log file. `up` sets this variable for the proxy that it starts. */
export const SERVICE_LOG_VARIABLE = 'AUTOREGISTRY_SERVICE_LOG';

const asText = (text: string): string => text;
const VARIABLES: Record<string, (text: string) => unknown> = {
  listen: splitList,
  dataDir: asText,
  certsDir: asText,
  'docker.host': asText,
  'docker.transfer': asText,
  'docker.prewarm': asText,
  'docker.relayImage': asText,
  'cluster.rollout': asText,
  'docker.followBuilds': asText,
  'store.maxSize': asText,
  'store.keepReplaced': asText,
  'store.registry': asText,
  'cluster.refreshNodes': asText,
  'access.clients': splitList,
  'access.users': asText,
  'access.hostnames': splitList,
  upstreamProxy: asText,
  tls: asText,
  'ca.nameConstraints': asText,
  'log.format': asText,
  'log.level': asText,
  drainSeconds: asText,
};

/** Variables, then flags: a later entry beats an earlier one. */
export function overridesFrom(flags: Flags, env: NodeJS.ProcessEnv): Override[] {
  const variables = Object.entries(VARIABLES).map(([key, read]) => {
    const source = `AUTOREGISTRY_${key.replace(/\.|(?=[A-Z])/g, '_').toUpperCase()}`;
    const text = env[source]?.trim();
    return { path: key.split('.'), value: text ? read(text) : undefined, source };
  });
  return [
    ...variables,
    { path: ['listen'], value: flags.listen, source: '--listen' },
    { path: ['dataDir'], value: flags.dataDir, source: '--data-dir' },
    { path: ['certsDir'], value: flags.certsDir, source: '--certs-dir' },
    { path: ['log', 'format'], value: flags.logFormat, source: '--log-format' },
  ].filter(({ value }) => value !== undefined);
}

export function applyOverride(values: Record<string, unknown>, { path, value }: Override): void {
  const [section = '', key] = path;
  values[section] = key ? { ...(values[section] as object | undefined), [key]: value } : value;
}
