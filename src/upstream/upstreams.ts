import { LRUCache } from 'lru-cache';
import { limits } from '../config/limits.js';
import type { Registry } from '../config/registries.js';
import type { Settings } from '../config/settings.js';
import type { Credentials } from '../oci/auth.js';
import { DOCKER_HUB, normalizeHost } from '../oci/reference.js';
import type { Context } from '../status/context.js';
import type { Log } from '../status/log.js';
import type { Send } from '../store/remote-repository.js';
import { checkTlsFiles, TrustStore } from '../tls/trust.js';
import { writerFor } from './copy.js';
import { Endpoint } from './endpoint.js';
import { type FindCredentials, Identities } from './identities.js';
import { Keychain } from './keychain.js';
import { Transport } from './transport.js';
import { type Member, Upstream } from './upstream.js';

type Remote = Pick<Registry, 'name' | 'upstreams' | 'credentials' | 'caFile' | 'certFile' | 'keyFile'>;

export function keychainFor(log: Log): Keychain {
  return new Keychain(process.env, log);
}

const hostOf = (url: URL): string => normalizeHost(url.host) ?? url.host;

/** The client of each configured registry. One whose settings change is replaced, and its connections closed. */
export class Upstreams {
  readonly keychain: Keychain;
  /** The daemon's `registry-mirrors`. */
  hubMirrors: () => Promise<URL[]> = () => Promise.resolve([]);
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

  constructor(private readonly context: Context) {
    this.keychain = keychainFor(context.log);
    this.check(context.settings);
    context.cleanup.add(() => Promise.all([...this.transports].map((transport) => transport.close())));
  }

  /** A password or a file that is missing should be reported now, not surface in some later pull. */
  check({ registries, store, upstreamProxy }: Settings): void {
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
        (definition = JSON.stringify([registry, this.context.settings.upstreamProxy])),
      );
    let known = this.byName.get(registry.name);
    if (known?.definition !== definition) {
      const transports: Transport[] = [];
      const mirrored = registry.name === DOCKER_HUB && !registry.namesUpstream && registry.pushTo === 'store';
      known = { definition, transports, upstream: this.connect(registry, transports, mirrored) };
      this.byName.set(registry.name, known);
    }
    return known.upstream;
  }

  closeRemoved(): void {
    for (const name of [...this.byName.keys()])
      if (!this.context.settings.registries.find(name)?.upstreams.length) this.byName.delete(name);
  }

  ofStore(url: URL): (repository: string) => Send {
    const upstream = this.connect(
      { ...this.context.settings.store, name: url.host, upstreams: [new URL(url.origin)] },
      [],
    );
    return (path) => writerFor(upstream, path, { kind: 'proxy' });
  }

  /** The developer's login, for the daemon to publish with. */
  credentials({ registry, home }: Upstream, path: string): Promise<Credentials | undefined> {
    return this.keychain.find(
      registry.credentials,
      [registry.name, hostOf(home.endpoint.url)],
      path,
      limits.helper,
    );
  }

  private connect(registry: Remote, transports: Transport[], mirrored = false): Upstream {
    const { settings, activity, log } = this.context;
    const memberFor = (url: URL, home: boolean): Member => {
      const source = home || registry.credentials === 'none' ? registry.credentials : 'docker';
      const hosts = [...new Set([...(home ? [registry.name] : []), hostOf(url)])];
      const { certFile, keyFile } = home ? registry : ({} as Remote);
      const files = { caFiles: [registry.caFile, settings.upstreamProxy.caFile], certFile, keyFile };
      const transport = new Transport(
        settings.upstreamProxy,
        this.trustStore.forHosts([...hosts, url.host], files),
      );
      transports.push(transport);
      this.transports.add(transport);
      const endpoint = new Endpoint(url, transport);
      const find: FindCredentials = (path, wait) =>
        this.keychain.find(source, hosts, path && endpoint.root.project + path, wait);
      return { identities: new Identities(endpoint, registry.name, find, log), home, failedAt: 0 };
    };
    const listsItself = registry.upstreams.some((url) => hostOf(url) === registry.name);
    const members = registry.upstreams.map((url) =>
      memberFor(url, !listsItself || hostOf(url) === registry.name),
    );
    const known = new Map<string, Member>();
    const mirrors = async (): Promise<Member[]> =>
      (await this.hubMirrors()).map(
        (url) => known.get(url.href) ?? known.set(url.href, memberFor(url, false)).get(url.href)!,
      );
    // A pattern's hosts count as one, so that no request can add a label.
    const label = (registry as Registry).definedAs ?? registry.name;
    return new Upstream(
      registry,
      members,
      () => activity.upstreamErrors.add(label),
      mirrored ? mirrors : undefined,
    );
  }
}
