import * as z from 'zod';
import type { Log } from '../../base/status/log.js';
import { StateFile } from '../../content/store/disk/state-file.js';
import { type Engine, statusOf } from './engine-api.js';
import { type DaemonAddress, isOnThisMachine } from './locate.js';

const stateSchema = z.object({
  /** The daemon on this machine that has wired clusters, with the id of one node's container for each. */
  wired: z
    .object({
      address: z.object({ url: z.string(), source: z.string() }),
      clusters: z.record(z.string(), z.string()),
    })
    .optional(),
  /** The URLs of the daemons whose images a client has pulled, latest first. */
  pulledFrom: z.array(z.string()),
});
type State = z.infer<typeof stateSchema>;

const MOST_REMEMBERED = 20;

/**
 * Remembers which daemons the user really uses with this proxy, as against those that the docker CLI was only pointed
 * at. It is kept in a file, since the proxy may start while the context names a server.
 */
export class DaemonsInUse {
  private constructor(
    private readonly file: StateFile<State>,
    private state: State,
  ) {}

  static async open(dataDir: string, log: Log): Promise<DaemonsInUse> {
    const file = new StateFile(dataDir, 'daemons.json', stateSchema, log);
    return new DaemonsInUse(file, (await file.load()) ?? { pulledFrom: [] });
  }

  /** The daemon that the proxy stays with, whatever the context. Its clusters may be stopped. */
  get withClusters(): DaemonAddress | undefined {
    return this.state.wired?.address;
  }

  get clusters(): string[] {
    return Object.keys(this.state.wired?.clusters ?? {});
  }

  /** Whether the proxy may tag an image or start a container there before a client asks for it. */
  mayWorkAhead({ url, isContext }: DaemonAddress): boolean {
    return !isContext || url === this.withClusters?.url || this.state.pulledFrom.includes(url);
  }

  notePull({ url }: DaemonAddress): void {
    const { pulledFrom } = this.state;
    if (!pulledFrom.includes(url))
      this.change({ pulledFrom: [url, ...pulledFrom].slice(0, MOST_REMEMBERED) });
  }

  /** A daemon on another host is not stayed with, since every pull would wait for it once it is out of reach. */
  noteCluster(address: DaemonAddress, name: string, nodeId: string): void {
    const others = address.url === this.withClusters?.url ? this.state.wired?.clusters : {};
    const { url, source } = address;
    if (isOnThisMachine(address) && others?.[name] !== nodeId)
      this.change({ wired: { address: { url, source }, clusters: { ...others, [name]: nodeId } } });
  }

  forgetClusters(names: string[]): void {
    const { wired } = this.state;
    if (!wired || !names.some((name) => name in wired.clusters)) return;
    const left = Object.entries(wired.clusters).filter(([name]) => !names.includes(name));
    this.change({ wired: left.length > 0 ? { ...wired, clusters: Object.fromEntries(left) } : undefined });
  }

  async forgetDeletedClusters(engine: Engine): Promise<void> {
    if (engine.address.url !== this.withClusters?.url) return;
    for (const [name, id] of Object.entries(this.state.wired?.clusters ?? {})) {
      const status = await engine.json({ path: `/containers/${id}/json` }).catch(statusOf);
      if (status === 404 && this.state.wired?.clusters[name] === id) this.forgetClusters([name]);
    }
  }

  saved(): Promise<void> {
    return this.file.saved();
  }

  private change(changes: Partial<State>): void {
    this.file.save((this.state = { ...this.state, ...changes }));
  }
}
