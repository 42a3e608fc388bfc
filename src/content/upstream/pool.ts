import { LRUCache } from 'lru-cache';
import type { Context } from '../../base/context.js';
import type { Credentials } from '../../base/oci/auth.js';
import { DOCKER_HUB, normalizeHost } from '../../base/oci/reference.js';
import { DEFAULT_REGISTRIES, defineRegistry, type Registry } from '../../base/settings/registries.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Timeouts } from '../../base/timeouts.js';
import { checkTlsFiles, TrustStore } from '../../base/tls/trust.js';
import type { Send } from '../store/registry/remote-repository.js';
import { Endpoint } from './endpoint.js';
import { type Member, Upstream } from './failover.js';
import { Transport } from './http/transport.js';
import { type FindCredentials, Identities } from './login/identities.js';
import { Keychain } from './login/keychain.js';
import { writerFor } from './upload.js';

type Remote = Pick<Registry, 'name' | 'upstreams' | 'credentials' | 'caFile' | 'certFile' | 'keyFile'>;

interface Parts extends Pick<Context, 'timeouts' | 'activity' | 'log'> {
  settings: Pick<Settings, 'registries' | 'store' | 'upstreamProxy'>;
  /** `mirrors` are its `registry-mirrors`. */
  daemon?: { isPodman: () => boolean; mirrors: () => Promise<URL[]> };
}

const hostOf = (url: URL): string => normalizeHost(url.host) ?? url.host;

/**
 * Keeps one `Upstream` for each configured registry. When a registry's settings change, its `Upstream` is replaced
 * and the old connections are closed.
 */
export class UpstreamPool {
  readonly keychain: Keychain;
  readonly timeouts: Timeouts;
  readonly trustStore = new TrustStore(process.env);
  private readonly transports = new Set<Transport>();
  private readonly byName = new LRUCache<
    string,
    { definition: string; upstream: Upstream; transports: Transport[] }
  >({
    max: 256,
    dispose: ({ transports }) =>
      transports.forEach((transport) => (this.transports.delete(transport), transport.retire())),
  });
  private readonly definitions = new WeakMap<Registry, string>();

  constructor(private readonly parts: Parts) {
    this.timeouts = parts.timeouts;
    this.keychain = new Keychain(process.env, parts.timeouts, parts.log, parts.daemon?.isPodman);
    this.check(parts.settings);
  }

  async close(): Promise<void> {
    await Promise.all([...this.transports].map((transport) => transport.close()));
  }

  /**
   * Throws if a password or a certificate file in the settings is missing, so that the user hears of it now and not in
   * some later pull.
   */
  check({ registries, store, upstreamProxy }: Parts['settings']): void {
    const remotes = registries.defined().filter(({ upstreams }) => upstreams.length > 0);
    for (const remote of [...remotes, ...(store.registry ? [{ ...store, name: store.registry.host }] : [])]) {
      if (typeof remote.credentials === 'object') this.keychain.places(remote.credentials, remote.name);
      checkTlsFiles(remote);
    }
    checkTlsFiles(upstreamProxy);
  }

  /** Nothing for `upstream: none`. */
  of(registry: Registry): Upstream | undefined {
    if (registry.upstreams.length === 0) return undefined;
    let definition = this.definitions.get(registry);
    if (!definition)
      this.definitions.set(
        registry,
        (definition = JSON.stringify([registry, this.parts.settings.upstreamProxy])),
      );
    let known = this.byName.get(registry.name);
    if (known?.definition !== definition) {
      const transports: Transport[] = [];
      const mirrored = registry.name === DOCKER_HUB && !registry.namesUpstream && !registry.passesThrough;
      known = { definition, transports, upstream: this.connect(registry, transports, mirrored) };
      this.byName.set(registry.name, known);
    }
    return known.upstream;
  }

  /**
   * The host that a client named, if it is a public registry's and is not the upstream itself. Such a host has more
   * than the registry API, as Docker Hub's index has its search. Any other name may exist only as an alias.
   */
  ofNamedHost(registry: Registry, baseUrl: string): Upstream | undefined {
    const url = new URL(baseUrl);
    if (!DEFAULT_REGISTRIES.includes(registry.name) || registry.upstreams[0]?.origin === url.origin)
      return undefined;
    return this.of({
      ...defineRegistry(registry.name),
      name: url.origin,
      upstreams: [url],
      caFile: registry.caFile,
    });
  }

  closeRemoved(): void {
    for (const name of [...this.byName.keys()])
      if (!this.parts.settings.registries.find(name)?.upstreams.length) this.byName.delete(name);
  }

  ofStore(url: URL): (repository: string) => Send {
    const upstream = this.connect(
      { ...this.parts.settings.store, name: url.host, upstreams: [new URL(url.origin)] },
      [],
    );
    return (path) => writerFor(upstream, path, { kind: 'proxy' });
  }

  /** The user's login for a registry, which the daemon is given when it has to publish a build. */
  credentials({ registry, home }: Upstream, path: string): Promise<Credentials | undefined> {
    return this.keychain.find(
      registry.credentials,
      [registry.name, hostOf(home.endpoint.url)],
      path,
      this.timeouts.helper,
    );
  }

  private connect(registry: Remote, transports: Transport[], mirrored = false): Upstream {
    const { settings, timeouts, activity, log } = this.parts;
    const memberFor = (url: URL, home: boolean): Member => {
      const source = home || registry.credentials === 'none' ? registry.credentials : 'docker';
      const hosts = [...new Set([...(home ? [registry.name] : []), hostOf(url)])];
      const { certFile, keyFile } = home ? registry : ({} as Remote);
      const files = { caFiles: [registry.caFile, settings.upstreamProxy.caFile], certFile, keyFile };
      const transport = new Transport(
        settings.upstreamProxy,
        this.trustStore.forHosts([...hosts, url.host], files),
        timeouts,
        log,
      );
      transports.push(transport);
      this.transports.add(transport);
      const endpoint = new Endpoint(url, transport, timeouts);
      const find: FindCredentials = (path, wait, onHelperFailure) =>
        this.keychain.find(source, hosts, path && endpoint.root.project + path, wait, onHelperFailure);
      return { identities: new Identities(endpoint, registry.name, find, timeouts, log), home, failedAt: 0 };
    };
    const listsItself = registry.upstreams.some((url) => hostOf(url) === registry.name);
    const members = registry.upstreams.map((url) =>
      memberFor(url, !listsItself || hostOf(url) === registry.name),
    );
    const known = new Map<string, Member>();
    const mirrors = async (): Promise<Member[]> =>
      ((await this.parts.daemon?.mirrors()) ?? []).map(
        (url) => known.get(url.href) ?? known.set(url.href, memberFor(url, false)).get(url.href)!,
      );
    // In the metrics, all hosts that match a pattern share one label. Otherwise clients could create any number of
    // labels.
    const label = (registry as Registry).definedAs ?? registry.name;
    return new Upstream(
      registry,
      members,
      timeouts,
      () => activity.upstreamErrors.add(label),
      mirrored ? mirrors : undefined,
    );
  }
}
