import { LRUCache } from 'lru-cache';
import { LATE, within } from '../async/deadline.js';
import { messageOf } from '../async/failure.js';
import { type DockerConfig, DockerConfigFile, parseDockerConfig } from '../config/docker-config.js';
import { UsageError } from '../config/errors.js';
import { limits } from '../config/limits.js';
import type { CredentialSource } from '../config/schema.js';
import { readText } from '../config/text-file.js';
import type { Credentials } from '../oci/auth.js';
import type { Log } from '../status/log.js';
import { askHelper } from './credential-helper.js';
import { type CredentialPlace, placeIn, podmanAuthFiles } from './login-files.js';

interface HelperRun {
  started: number;
  done: boolean;
  answer: Promise<Credentials | undefined>;
}

const KEEP_ANSWER = 60_000;

/** The proxy's own logins, looked up afresh so that a new `docker login` needs no restart. */
export class Keychain {
  /** Set while the engine is Podman. */
  podmanFirst = false;
  private readonly docker: DockerConfigFile;
  private readonly podman: DockerConfigFile[];
  private readonly helperRuns = new LRUCache<string, HelperRun>({ max: 256 });
  private readonly warned = new LRUCache<string, true>({ max: 64, ttl: 60_000 });

  constructor(
    private readonly env: NodeJS.ProcessEnv,
    private readonly log: Log,
  ) {
    this.docker = new DockerConfigFile(env);
    this.podman = podmanAuthFiles(env).map((path) => new DockerConfigFile(env, path));
  }

  /** Where a login may be, best first. A file that can't be read goes to `onProblem`, and hides no other. */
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
      ...(this.podmanFirst || this.env.REGISTRY_AUTH_FILE ? [...podman, ...docker] : [...docker, ...podman]),
    ];
  }

  /** Never fails: without a login, public images still pull. With `wait`, a helper is asked anew, and waited for that long. */
  async find(
    source: CredentialSource,
    hosts: string[],
    repository?: string,
    wait?: number,
  ): Promise<Credentials | undefined> {
    for (const host of hosts) {
      try {
        for (const place of this.places(source, host, repository)) {
          const credentials =
            place.helper === undefined
              ? place.credentials
              : await this.fromHelper(place, wait).catch((error: unknown) => this.warn(host, error));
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
    if (!run || (run.done && (wait !== undefined || Date.now() > run.started + KEEP_ANSWER))) {
      const fresh: HelperRun = { started: Date.now(), done: false, answer: askHelper(helper, server) };
      void Promise.allSettled([fresh.answer]).then(() =>
        Object.assign(fresh, { done: true, started: Date.now() }),
      );
      this.helperRuns.set(key, (run = fresh));
    }
    const answer = await within(
      Math.max(1, run.started + (wait ?? limits.helperGlance) - Date.now()),
      run.answer,
    );
    if (answer === LATE) throw new Error(`docker-credential-${helper} does not answer; going on without it`);
    return answer;
  }

  private warn(host: string, error: unknown): undefined {
    const message = `no credentials for ${host}: ${messageOf(error)}`;
    if (!this.warned.has(message)) this.log.warn(message);
    this.warned.set(message, true, { noUpdateTTL: true });
    return undefined;
  }
}
