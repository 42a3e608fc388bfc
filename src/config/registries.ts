import picomatch from 'picomatch';
import { DOCKER_HUB, isLocalhost, normalizeHost, type Repository } from '../oci/reference.js';
import { type CredentialSource, type ParsedRegistry, registrySchema } from './schema.js';

export const DEFAULT_REGISTRIES = [
  DOCKER_HUB,
  'ghcr.io',
  'quay.io',
  'gcr.io',
  'registry.k8s.io',
  'public.ecr.aws',
  'mcr.microsoft.com',
];

export interface Registry {
  name: string;
  /** Empty for `upstream: none`. */
  upstreams: URL[];
  /** Whether the daemon may supply a repository. */
  isLocal(repository: Repository): boolean;
  credentials: CredentialSource;
  caFile?: string;
  pushTo: 'store' | 'upstream';
}

/** Matches names against glob patterns; `!pattern` makes an exception. */
export function matcher(patterns: string[]): (name: string) => boolean {
  const ignore = patterns.filter((pattern) => pattern.startsWith('!')).map((pattern) => pattern.slice(1));
  const wanted = patterns.filter((pattern) => !pattern.startsWith('!'));
  const matches = picomatch(wanted, { ignore, nocase: true, dot: true });
  return (name) => matches(name);
}

/** What is wrong with a registry's settings taken together, if anything. */
export function conflictIn(name: string, settings: ParsedRegistry): string | undefined {
  const { upstreams, pushTo } = defineRegistry(name, settings);
  if (settings.upstream?.includes('none') && settings.upstream.length > 1)
    return 'none cannot be one of a list';
  if (upstreams.some((url) => !/^\/(v2\/?)?$/.test(url.pathname))) return 'an upstream URL takes no path';
  if (pushTo === 'store') return undefined;
  if (upstreams.length !== 1) return 'pushTo: upstream needs exactly one upstream';
  if (!settings.local && !(isLocalhost(name) && upstreams.every((url) => isLocalhost(url.host)))) {
    return 'pushTo: upstream publishes your builds, so list what it may publish, like local: ["team/**"]';
  }
  return undefined;
}

export function defineRegistry(name: string, settings: ParsedRegistry = registrySchema.parse({})): Registry {
  const itself = name === DOCKER_HUB ? 'registry-1.docker.io' : name;
  const upstreams = settings.upstream ?? [new URL(`https://${itself}`)];
  const matches = matcher(settings.local ?? ['**']);
  return {
    ...settings,
    name,
    upstreams: upstreams.filter((upstream) => upstream !== 'none'),
    isLocal: ({ path }) => matches(path) || (name === DOCKER_HUB && matches(path.replace(/^library\//, ''))),
  };
}

/** The configured registries, found by any spelling of their host. */
export class Registries {
  private readonly byName: Map<string, Registry>;

  constructor(
    registries: Registry[],
    private readonly includesOwnPorts: boolean,
  ) {
    this.byName = new Map(registries.map((registry) => [registry.name, registry]));
  }

  find(host: string): Registry | undefined {
    return this.byName.get(normalizeHost(host) ?? '');
  }

  all(): Registry[] {
    return [...this.byName.values()];
  }

  /** The default list has `localhost:PORT` for each port, which is known only once it is bound. */
  addOwnPort(port: number): void {
    const name = normalizeHost(`localhost:${port}`);
    if (!name || !this.includesOwnPorts || this.byName.has(name)) return;
    this.byName.set(name, defineRegistry(name, registrySchema.parse({ upstream: 'none' })));
  }
}
