import { LRUCache } from 'lru-cache';
import { within } from '../../../base/async/deadline.js';
import { messageOf, UsageError } from '../../../base/errors.js';
import type { Credentials } from '../../../base/oci/auth.js';
import {
  type DockerConfig,
  DockerConfigFile,
  parseDockerConfig,
} from '../../../base/settings/docker-config.js';
import type { CredentialSource } from '../../../base/settings/schema.js';
import type { Log } from '../../../base/status/log.js';
import { readText } from '../../../base/text/text-file.js';
import type { Timeouts } from '../../../base/timeouts.js';
import { askHelper } from './credential-helper.js';
import { type CredentialPlace, placeIn, podmanAuthFiles } from './login-files.js';

/** One run of a credential helper, shared by all who need its answer. */
interface HelperRun {
  answer: Promise<Credentials | undefined>;
  endedAt?: number;
  /** By length, the waits that began with the run. A caller who comes later waits only for what is left. */
  waits: Map<number, Promise<unknown>>;
}

function runHelper(helper: string, server: string, timeouts: Timeouts): HelperRun {
  const run: HelperRun = { answer: askHelper(helper, server, timeouts.helper), waits: new Map() };
  const ended = Promise.allSettled([run.answer]).then(() => (run.endedAt = Date.now()));
  for (const wait of [timeouts.helperGlance, timeouts.helperBeforeChallenge, timeouts.helper])
    run.waits.set(wait, within(wait, ended));
  return run;
}

/** The proxy's own logins, looked up afresh so that a new `docker login` needs no restart. */
export class Keychain {
  private readonly docker: DockerConfigFile;
  private readonly podman: DockerConfigFile[];
  private readonly helperRuns = new LRUCache<string, HelperRun>({ max: 256 });
  private readonly warned = new LRUCache<string, true>({ max: 64, ttl: 60_000 });

  constructor(
    private readonly env: NodeJS.ProcessEnv,
    private readonly timeouts: Timeouts,
    private readonly log: Log,
    /** Whether to look in Podman's files before Docker's. */
    private readonly podmanFirst = (): boolean => false,
  ) {
    this.docker = new DockerConfigFile(env);
    this.podman = podmanAuthFiles(env).map((path) => new DockerConfigFile(env, path));
  }

  /**
   * The places that may hold a login for a host, best first. A file that can't be read is reported to `onProblem`
   * and skipped.
   */
  places(
    source: CredentialSource,
    host: string,
    repository?: string,
    onProblem = (error: unknown): void => this.warn(host, error),
  ): CredentialPlace[] {
    if (source === 'none') return [{ description: 'none (credentials: none)' }];
    if (source !== 'docker') {
      const { username, passwordEnv = '', passwordFile } = source;
      const password = passwordFile
        ? readText(passwordFile, 'the passwordFile').replace(/\n+$/, '')
        : this.env[passwordEnv];
      if (!password)
        throw new UsageError(
          `the password for ${host} is missing: ${passwordFile ?? `$${passwordEnv}`} is empty`,
        );
      return [{ description: "the proxy's, from the settings", credentials: { username, password } }];
    }
    const from = (read: () => DockerConfig, file: string, tool?: string): CredentialPlace[] => {
      try {
        return [placeIn(read(), file, host, repository, tool) ?? []].flat();
      } catch (error) {
        onProblem(error);
        return [];
      }
    };
    const injected = from(
      () => parseDockerConfig(this.env.DOCKER_AUTH_CONFIG ?? '', 'DOCKER_AUTH_CONFIG'),
      'DOCKER_AUTH_CONFIG',
    );
    const docker = from(() => this.docker.read(), "Docker's config.json");
    const podman = this.podman.flatMap((file) => from(() => file.read(), "Podman's auth.json", 'Podman'));
    return [
      ...injected,
      ...(this.podmanFirst() || this.env.REGISTRY_AUTH_FILE
        ? [...podman, ...docker]
        : [...docker, ...podman]),
    ];
  }

  /**
   * Finds a login, and never throws: without one, public images still pull. With `wait`, a helper is run anew and
   * waited for that long. `onHelperFailure` is told why a helper gave no answer.
   */
  async find(
    source: CredentialSource,
    hosts: string[],
    repository?: string,
    wait?: number,
    onHelperFailure?: (problem: string) => void,
  ): Promise<Credentials | undefined> {
    for (const host of hosts) {
      try {
        for (const place of this.places(source, host, repository)) {
          const credentials =
            place.helper === undefined
              ? place.credentials
              : await this.fromHelper(place, wait).catch((error: unknown) => {
                  onHelperFailure?.(messageOf(error));
                  return this.warn(host, error);
                });
          if (credentials) return credentials;
        }
      } catch (error) {
        this.warn(host, error);
      }
    }
    return undefined;
  }

  private async fromHelper(
    { helper, server }: { helper: string; server: string },
    wait?: number,
  ): Promise<Credentials | undefined> {
    const key = `${helper}\n${server}`;
    let run = this.helperRuns.get(key);
    if (
      !run ||
      (run.endedAt && (wait !== undefined || Date.now() > run.endedAt + this.timeouts.helperAnswerKept))
    )
      this.helperRuns.set(key, (run = runHelper(helper, server, this.timeouts)));
    await run.waits.get(wait ?? this.timeouts.helperGlance);
    if (!run.endedAt) throw new Error(`docker-credential-${helper} does not answer; going on without it`);
    return run.answer;
  }

  private warn(host: string, error: unknown): undefined {
    const message = `no credentials for ${host}: ${messageOf(error)}`;
    if (!this.warned.has(message)) this.log.warn({ event: 'no-credentials', host }, message);
    this.warned.set(message, true, { noUpdateTTL: true });
    return undefined;
  }
}
