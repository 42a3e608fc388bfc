import type { Counter, Gauge, Registry } from 'prom-client';
import { lazy } from '../async/lazy.js';
import type { Activity } from './activity.js';

const promClient = lazy<typeof import('prom-client')>('prom-client');

export interface Readings {
  storeBytes(): number | undefined;
  daemonUp(): boolean;
}

/** Every label takes its values from a fixed set or from the settings, never from a request. */
function createRegistry(activity: Activity, readings: Readings): Registry {
  const prom = promClient();
  const registry = new prom.Registry();
  const common = (name: string, help: string): { name: string; help: string; registers: Registry[] } => ({
    name: `autoregistry_${name}`,
    help,
    registers: [registry],
  });
  const counter = (name: string, help: string, label: string, counts: ReadonlyMap<string, number>): Counter =>
    new prom.Counter({
      ...common(name, help),
      labelNames: [label],
      collect() {
        this.reset();
        for (const [value, count] of counts) this.inc({ [label]: value }, count);
      },
    });
  const total = (name: string, help: string, read: () => number): Counter =>
    new prom.Counter({
      ...common(name, help),
      collect() {
        this.reset();
        this.inc(read());
      },
    });
  const gauge = (name: string, help: string, read: () => number): Gauge =>
    new prom.Gauge({
      ...common(name, help),
      collect() {
        this.set(read());
      },
    });

  counter('pulls_total', 'Images pulled.', 'source', activity.pulls);
  counter('served_bytes_total', 'Blob bytes sent to clients.', 'source', activity.bytes);
  counter('deliveries_total', 'Deliveries from the daemon.', 'result', activity.deliveries);
  counter('upstream_errors_total', 'Failed upstream requests.', 'registry', activity.upstreamErrors);
  counter('refusals_total', 'Requests refused by the access rules.', 'status', activity.refusals);
  total('tunnels_total', 'Tunnels opened.', () => activity.tunnels.total);
  counter('laptop_builds_total', "Builds from users' laptops.", 'result', activity.laptops.builds);
  total(
    'laptop_received_bytes_total',
    'Blob bytes received from laptops.',
    () => activity.laptops.receivedBytes,
  );
  gauge('laptops_connected', 'Laptops whose link this process holds.', () => activity.laptops.connected);
  new prom.Gauge({
    ...common('laptop_stored_bytes', "Bytes that count against each user's quota."),
    labelNames: ['user'],
    collect() {
      for (const [user, bytes] of activity.laptops.storedBytes) this.set({ user }, bytes);
    },
  });
  gauge('tunnels_open', 'Tunnels open now.', () => activity.tunnels.open);
  gauge('store_bytes', 'Size of the disk store.', () => readings.storeBytes() ?? NaN);
  gauge('daemon_up', '1 while the Docker daemon is connected.', () => Number(readings.daemonUp()));
  const deliveryTime = new prom.Histogram({
    ...common('delivery_seconds', 'Time to deliver a build.'),
    labelNames: ['method'],
    buckets: [0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300],
  });
  activity.observeDeliveries((method, seconds) => deliveryTime.observe({ method }, seconds));
  prom.collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 100 });
  return registry;
}

/** Prometheus metrics. The library is loaded by the first scrape; Activity has counted since the start. */
export class Metrics {
  private registry?: Registry;

  constructor(
    private readonly activity: Activity,
    private readonly readings: Readings,
  ) {}

  async scrape(): Promise<{ contentType: string; text: string }> {
    const registry = (this.registry ??= createRegistry(this.activity, this.readings));
    return { contentType: registry.contentType, text: await registry.metrics() };
  }
}
