import { LRUCache } from 'lru-cache';
import { lazy } from '../async/lazy.js';
import { DOCKER_HUB, isLocalhost, normalizeHost, type Repository } from '../oci/reference.js';
import { type CredentialSource, type ParsedRegistry, registrySchema } from './schema.js';

const picomatch = lazy<typeof import('picomatch')>('picomatch');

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
  /** Its key in the settings: the name, or a pattern. */
  definedAs: string;
  namesUpstream: boolean;
  /** Empty for `upstream: none`. */
  upstreams: URL[];
  /** Whether the daemon may supply a repository. */
  isLocal(repository: Repository): boolean;
  credentials: CredentialSource;
  caFile?: string;
  certFile?: string;
  keyFile?: string;
  keepDeleted: boolean;
  pushTo: 'store' | 'upstream';
  /** Nothing of it is cached: its requests go to upstream as they are. */
  passesThrough: boolean;
}

/** Matches names against glob patterns; `!pattern` makes an exception. */
export function matcher(patterns: string[]): (name: string) => boolean {
  const ignore = patterns.filter((pattern) => pattern.startsWith('!')).map((pattern) => pattern.slice(1));
  const wanted = patterns.filter((pattern) => !pattern.startsWith('!'));
  // Most commands read the settings and match nothing.
  let matches: ((name: string) => boolean) | undefined;
  return (name) => (matches ??= picomatch()(wanted, { ignore, nocase: true, dot: true }))(name);
}

/** What is wrong with a registry's settings taken together, if anything. */
export function conflictIn(name: string, settings: ParsedRegistry): string | undefined {
  const { upstreams, pushTo } = defineRegistry(name, settings);
  if (settings.upstream?.includes('none') && settings.upstream.length > 1)
    return 'none cannot be one of a list';
  if (settings.keyFile && !settings.certFile) return 'keyFile needs a certFile';
  if (pushTo === 'store') return undefined;
  if (upstreams.length !== 1) return 'pushTo: upstream needs exactly one upstream';
  if (!settings.local && !(isLocalhost(name) && upstreams.every((url) => isLocalhost(url.host)))) {
    return 'pushTo: upstream publishes your builds, so list what it may publish, like local: ["team/**"]';
  }
  return undefined;
}

export function defineRegistry(name: string, settings: ParsedRegistry = registrySchema.parse({})): Registry {
  const itself = name === DOCKER_HUB ? 'registry-1.docker.io' : name.replaceAll('*', '1');
  const upstreams = settings.upstream ?? [new URL(`https://${itself}`)];
  const matches = matcher(settings.local ?? ['**']);
  return {
    ...settings,
    name,
    definedAs: name,
    passesThrough: settings.pushTo === 'upstream',
    namesUpstream: settings.upstream !== undefined,
    upstreams: upstreams.filter((upstream) => upstream !== 'none'),
    isLocal: ({ path }) => matches(path) || (name === DOCKER_HUB && matches(path.replace(/^library\//, ''))),
  };
}

const isPattern = ({ name }: Registry): boolean => name.includes('*');

function hostsOf({ name }: Registry): RegExp {
  const wildcards: Record<string, string> = { '**': '[^:]+', '*': '[^.:]+', '.': '\\.' };
  return new RegExp(`^${name.replace(/\*\*?|\./g, (part) => wildcards[part]!)}$`);
}

/** The configured registries, found by any spelling of their host. */
export class Registries {
  private byName!: Map<string, Registry>;
  /** Registries with a wildcard in their name. The most specific comes first, and so wins. */
  private patterns!: [RegExp, Registry][];
  private readonly matched = new LRUCache<string, Registry>({ max: 256 });
  private readonly followed = new Map<string, Registry>();
  private readonly localNames = new Set<string>();

  constructor(
    registries: Registry[],
    private hasDefaults: boolean,
  ) {
    this.define(registries);
  }

  private define(registries: Registry[]): void {
    const fixedIn = ({ name }: Registry): number => name.replaceAll('*', '').length;
    this.byName = new Map(
      registries.filter((registry) => !isPattern(registry)).map((registry) => [registry.name, registry]),
    );
    this.patterns = registries
      .filter(isPattern)
      .sort((a, b) => fixedIn(b) - fixedIn(a))
      .map((registry) => [hostsOf(registry), registry]);
    this.matched.clear();
  }

  find(host: string): Registry | undefined {
    const name = normalizeHost(host) ?? '';
    return this.byName.get(name) ?? this.matched.get(name) ?? this.match(name) ?? this.followed.get(name);
  }

  private match(name: string): Registry | undefined {
    const [, pattern] = this.patterns.find(([hosts]) => hosts.test(name)) ?? [];
    if (!pattern) return undefined;
    const registry = {
      ...pattern,
      name,
      upstreams: pattern.namesUpstream ? pattern.upstreams : defineRegistry(name).upstreams,
    };
    this.matched.set(name, registry);
    return registry;
  }

  /** The registries that name one host. Patterns are left out. */
  all(): Registry[] {
    return [...new Map([...this.followed, ...this.byName]).values()];
  }

  /** All registries, patterns included. */
  defined(): Registry[] {
    return [...this.all(), ...this.patterns.map(([, registry]) => registry)];
  }

  /** Intercepts a host that is not in the settings, because the daemon has a build for it (`docker.followBuilds`). */
  follow(name: string): Registry {
    if (!this.followed.has(name)) this.followed.set(name, defineRegistry(name));
    return this.followed.get(name)!;
  }

  /** Adds the default registry `localhost:PORT`. With `--listen :0`, the port is known only after it is bound. */
  addOwnPort(port: number): void {
    const name = normalizeHost(`localhost:${port}`);
    if (name) this.addLocal(name);
  }

  /** Adds a default registry that has no upstream. */
  addLocal(name: string): void {
    this.localNames.add(name);
    if (!this.hasDefaults || this.byName.has(name)) return;
    this.byName.set(name, defineRegistry(name, registrySchema.parse({ upstream: 'none' })));
  }

  replaceWith(next: Registries, keepFollowed: boolean): void {
    this.define(next.defined());
    this.hasDefaults = next.hasDefaults;
    for (const name of this.localNames) this.addLocal(name);
    if (!keepFollowed) this.followed.clear();
  }
}
