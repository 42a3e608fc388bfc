import { DockerConfigFile } from '../config/docker-config.js';
import type { Registry } from '../config/registries.js';
import type { Context } from '../status/context.js';
import type { Log } from '../status/log.js';
import type { Send } from '../store/remote-repository.js';
import { readCaFile } from '../tls/trust.js';
import { writerFor } from './copy.js';
import { Keychain } from './keychain.js';
import { Transport } from './transport.js';
import { Upstream } from './upstream.js';

type Remote = Pick<Registry, 'name' | 'upstreams' | 'credentials' | 'caFile'>;

export function keychainFor(log: Log): Keychain {
  return new Keychain(new DockerConfigFile(process.env), process.env, log);
}

/** The client of each configured registry. */
export class Upstreams {
  readonly keychain: Keychain;
  private readonly byName: Map<string, Upstream>;

  constructor(private readonly context: Context) {
    this.keychain = keychainFor(context.log);
    const remote = context.settings.registries.all().filter(({ upstreams }) => upstreams.length > 0);
    this.byName = new Map(remote.map((registry) => [registry.name, this.connect(registry)]));
  }

  /** Nothing for `upstream: none`. */
  of(registry: Registry): Upstream | undefined {
    return this.byName.get(registry.name);
  }

  ofStore(url: URL): (repository: string) => Send {
    const upstream = this.connect({ ...this.context.settings.store, name: url.host, upstreams: [url] });
    return (path) => writerFor(upstream, path, { kind: 'proxy' });
  }

  private connect(registry: Remote): Upstream {
    const { settings, activity, cleanup } = this.context;
    // A password that is missing should stop the start, not surface in some later pull.
    if (typeof registry.credentials === 'object') this.keychain.locate(registry.credentials, registry.name);
    const cas = [registry.caFile, settings.upstreamProxy.caFile].flatMap((file) =>
      file ? readCaFile(file) : [],
    );
    const transport = new Transport(settings.upstreamProxy, cas);
    cleanup.add(() => transport.close());
    return new Upstream(registry, transport, this.keychain, () => activity.upstreamErrors.add(registry.name));
  }
}
