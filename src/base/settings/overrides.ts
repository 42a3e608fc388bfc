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

/** The variables that `up` sets for the proxy that it starts. */
export const SERVICE_VARIABLES = {
  log: 'AUTOREGISTRY_SERVICE_LOG',
  /** The manager's name, a space, and a hash of the service's definition. */
  id: 'AUTOREGISTRY_SERVICE_ID',
  /** The SSH_AUTH_SOCK of the shell that ran `up`. */
  sshAgent: 'AUTOREGISTRY_SERVICE_SSH_AGENT',
} as const;

/** Whether `up` has started this process. */
export const isService = (): boolean => SERVICE_VARIABLES.log in process.env;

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
  'cluster.removeOldBuilds': asText,
  'access.clients': splitList,
  'access.users': asText,
  'access.hostnames': splitList,
  'access.builds': splitList,
  'access.buildQuota': asText,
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
