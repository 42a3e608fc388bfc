import type { Context } from '../../base/context.js';
import { formatAddress, isHostOnly, ownAddresses } from '../../base/net/addresses.js';
import type { ListenAddress } from '../../base/net/own-port.js';
import type { ImageName } from '../../base/oci/reference.js';
import { logStoreFailure } from '../../base/status/log.js';
import { BlobReceiver } from '../../team/gateway/blob-receiver.js';
import { LaptopSuppliers } from '../../team/gateway/laptop-suppliers.js';
import { Ledger } from '../../team/gateway/ledger.js';
import { Links } from '../../team/gateway/links.js';
import { NodePlatforms } from '../../team/gateway/node-platforms.js';
import { type Accounts, ownerOfName } from '../../team/gateway/owners.js';
import { Replicas } from '../../team/gateway/replicas.js';
import type { Stores } from './store.js';

/** What takes builds from users' laptops. It is idle without `access.builds`. */
export interface GatewayParts {
  links: Links;
  platforms: NodePlatforms;
  laptops: LaptopSuppliers;
  /** Called once the port is bound. */
  start(): void;
}

const SWEEP_EVERY = 60 * 60 * 1000;

/** The URLs at which another replica may reach this process. */
function ownUrls(addresses: ListenAddress[], secure: boolean): string[] {
  const own = ownAddresses().filter((address) => !isHostOnly(address));
  return addresses.flatMap(({ host, port }) =>
    (!host || ['0.0.0.0', '::'].includes(host) ? [...own, '127.0.0.1'] : [host]).map(
      (host) => `${secure ? 'https' : 'http'}://${formatAddress({ host, port })}`,
    ),
  );
}

export function assembleGateway(
  { settings, timeouts, activity, log, cleanup, port, instance, secret }: Context,
  { store, collector }: Stores,
  accounts: Accounts,
): GatewayParts {
  const ownerOf = (image: ImageName): string | undefined => ownerOfName(settings, accounts, image);
  const ledger = new Ledger({ settings, store, collector, activity, log });
  const blobs = new BlobReceiver(store, accounts, activity);
  const platforms = new NodePlatforms();
  const links = new Links(
    { ownerOf, store, ledger, blobs, platforms, timeouts, activity, log },
    () => ({ instance, urls: ownUrls(port.addresses, settings.tls !== false) }),
    settings.store.registry && new Replicas(instance, secret, timeouts),
  );
  cleanup.add(
    () => blobs.close(),
    () => links.close(),
  );

  const sweep = (): void => {
    // With a store in a registry, looking for builds that can't exist would cost requests.
    if (settings.access.builds.length > 0 || !settings.store.registry)
      ledger.sweep(ownerOf).catch(logStoreFailure(log, "cannot sweep laptops' builds"));
  };
  const start = (): void => {
    const timer = setInterval(sweep, SWEEP_EVERY).unref();
    cleanup.add(() => clearInterval(timer));
    if (settings.access.builds.length > 0) sweep();
  };
  return {
    links,
    platforms,
    laptops: new LaptopSuppliers({ ownerOf, links, ledger, platforms, store, timeouts }),
    start,
  };
}
