import { type IncomingMessage, request } from 'node:http';
import type { Duplex } from 'node:stream';
import type Docker from 'dockerode';
import { LATE, type Progress, within } from '../../base/async/deadline.js';
import { lazy } from '../../base/async/lazy.js';
import { memoizedSuccess } from '../../base/async/memoized.js';
import { codeOf } from '../../base/errors.js';
import type { Timeouts } from '../../base/timeouts.js';
import { DaemonAgent } from './http-agent.js';
import type { DaemonAddress } from './locate.js';

export interface EngineCall {
  method?: string;
  path: string;
  query?: Record<string, string>;
  /** Registry credentials for the daemon to use. */
  authconfig?: object;
  signal?: AbortSignal;
}

export interface EngineInfo {
  containerdStore: boolean;
  /** It tells whether two addresses lead to one daemon. */
  id: string;
  /** Its `registry-mirrors` for Docker Hub. */
  mirrors: string[];
}

interface RawInfo {
  DriverStatus?: string[][] | null;
  ID?: string;
  Name?: string;
  DockerRootDir?: string;
  RegistryConfig?: { Mirrors?: string[] | null } | null;
}

interface RawVersion {
  Version?: string;
  Os?: string;
  Arch?: string;
  Components?: { Name: string }[];
}

const dockerode = lazy<typeof Docker>('dockerode');

/** Podman's own API, which wants a version in its paths. */
export const LIBPOD = '/v4.0.0/libpod';

export const statusOf = (error: unknown): number | undefined => (error as { statusCode?: number }).statusCode;

export function unlessNotFound(error: unknown): undefined {
  if (statusOf(error) !== 404) throw error;
}

/**
 * A connection to the Engine API at one address. No API version is pinned, since no single one spans Docker 20.10 to
 * 29.
 */
export class Engine {
  readonly version: string;
  readonly isPodman: boolean;
  /** Such as `linux/amd64`. */
  readonly platform: string;
  readonly queue: Progress;

  private constructor(
    readonly address: DaemonAddress,
    readonly docker: Docker,
    readonly timeouts: Timeouts,
    private readonly agent: DaemonAgent,
    { Version = '', Os, Arch, Components }: RawVersion = {},
  ) {
    this.version = Version;
    this.platform = `${Os}/${Arch}`;
    this.isPodman = Components?.some(({ Name }) => /podman/i.test(Name)) ?? false;
    this.queue = agent.queue;
  }

  static async connect(address: DaemonAddress, timeouts: Timeouts): Promise<Engine> {
    const Dockerode = dockerode();
    const agent = new DaemonAgent(address, timeouts.spareDaemonConnection);
    // Our agent makes the connections. The other options only keep dockerode from reading DOCKER_HOST itself.
    const options = { agent, socketPath: 'docker', host: undefined, protocol: 'http', timeout: undefined };
    const docker = new Dockerode(options as Docker.DockerOptions);
    try {
      const about = await new Engine(address, docker, timeouts, agent).json<RawVersion>({ path: '/version' });
      return new Engine(address, docker, timeouts, agent, about);
    } catch (error) {
      agent.destroy();
      throw error;
    }
  }

  /** The proxy has left this daemon, or has lost its connection. */
  get isRetired(): boolean {
    return this.agent.isRetired;
  }

  /**
   * Calls dockerode's modem directly, because its own methods drop the options of inspect, and most of them can't be
   * cancelled.
   */
  private dial<T>(
    { method = 'GET', path, query, authconfig, signal }: EngineCall,
    isStream: boolean,
  ): Promise<T> {
    const search = new URLSearchParams(query).toString();
    const options = {
      method,
      // The modem cuts off the path's last `?`, so one is added for it.
      path: search ? `${path}?${search}?` : path,
      authconfig,
      isStream,
      abortSignal: signal,
      statusCodes: { 200: true, 201: true, 204: true },
    };
    return new Promise((resolve, reject) => {
      this.docker.modem.dial(options, (error: Error | null, result: unknown) => {
        if (!error) return resolve(result as T);
        error.message = error.message.replace(/^\(HTTP code \d+\) unexpected - /, '');
        reject(error);
      });
    });
  }

  async json<T>(call: EngineCall): Promise<T> {
    const givenUp = new AbortController();
    const send = (): Promise<T> => this.dial<T>({ signal: givenUp.signal, ...call }, false);
    const asking = send().catch((error: unknown) => {
      // A kept-alive connection is dead if the daemon has restarted since, so a read is tried once more.
      if (call.method || !['ECONNRESET', 'EPIPE'].includes(codeOf(error) ?? '')) throw error;
      return send();
    });
    const answer = await within(this.timeouts.daemonAnswer, asking, this.queue);
    if (answer !== LATE) return answer;
    givenUp.abort();
    throw new Error(`no answer in ${this.timeouts.daemonAnswer / 1000} s`);
  }

  stream(call: EngineCall): Promise<IncomingMessage> {
    return this.dial(call, true);
  }

  /**
   * Opens a raw two-way stream, as for `docker attach`. dockerode's own attach would write its options into the
   * container's input.
   */
  upgrade(path: string): Promise<Duplex> {
    const headers = { host: 'docker', connection: 'Upgrade', upgrade: 'tcp' };
    return new Promise((resolve, reject) => {
      request({ agent: this.agent, socketPath: 'docker', method: 'POST', path, headers })
        .on('upgrade', (_, socket: Duplex, head: Buffer) => (socket.unshift(head), resolve(socket)))
        .on('response', (response) =>
          reject(new Error(`the daemon answered ${response.destroy().statusCode} to an attach`)),
        )
        .on('error', reject)
        .end();
    });
  }

  readonly info = memoizedSuccess(async (): Promise<EngineInfo> => {
    const info = await this.json<RawInfo>({ path: '/info' });
    return {
      containerdStore: info.DriverStatus?.some(([key]) => key === 'driver-type') ?? false,
      // Podman makes a new ID for each answer, and Docker before 23 shares one among the daemons of a host.
      id: [this.isPodman || info.ID, info.Name, info.DockerRootDir].join(),
      mirrors: info.RegistryConfig?.Mirrors ?? [],
    };
  });

  /** Lets the calls that are under way finish, and keeps no connection after them. */
  retire(): void {
    this.agent.retire();
  }

  close(): void {
    this.agent.retire();
    this.agent.destroy();
  }
}
