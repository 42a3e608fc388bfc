import { LRUCache } from 'lru-cache';
import { LATE, within } from '../async/deadline.js';
import { messageOf } from '../async/failure.js';
import { type DockerConfig, type DockerConfigFile, parseDockerConfig } from '../config/docker-config.js';
import { UsageError } from '../config/errors.js';
import type { CredentialSource } from '../config/schema.js';
import { readText } from '../config/text-file.js';
import { type Credentials, decodeLogin } from '../oci/auth.js';
import { DOCKER_HUB, normalizeHost } from '../oci/reference.js';
import type { Log } from '../status/log.js';
import { askHelper } from './credential-helper.js';

const HUB_SERVER = 'https://index.docker.io/v1/';
/** A public image waits this long for a helper; one that was refused without it waits longer. */
const HELPER_PATIENCE = { first: 1000, afterRefusal: 8000 };

/** Where the login for a host is. */
export type CredentialPlace = { description: string } & (
  { helper: string; server: string } | { helper?: undefined; credentials?: Credentials }
);

interface HelperRun {
  started: number;
  done: boolean;
  answer: Promise<Credentials | undefined>;
}

function entryFor<T>(entries: Record<string, T> | null | undefined, host: string): [string, T] | undefined {
  const hostOf = (key: string): string | undefined =>
    normalizeHost(key.replace(/^https?:\/\//, '').split('/')[0] ?? '');
  const matches = Object.entries(entries ?? {}).filter(([key]) => hostOf(key) === host);
  return matches.find(([key]) => key === (host === DOCKER_HUB ? HUB_SERVER : host)) ?? matches[0];
}

function fromAuths({ auths }: DockerConfig, host: string): Credentials | undefined {
  const { auth, username, password, identitytoken } = entryFor(auths, host)?.[1] ?? {};
  if (identitytoken) return { refreshToken: identitytoken };
  if (auth) return decodeLogin(auth);
  return username && password ? { username, password } : undefined;
}

/** The proxy's own logins, looked up afresh so that a new `docker login` needs no restart. */
export class Keychain {
  private readonly helperRuns = new LRUCache<string, HelperRun>({
    max: 256,
    ttl: 60_000,
  });
  private readonly warned = new LRUCache<string, true>({ max: 64, ttl: 60_000 });

  constructor(
    private readonly config: DockerConfigFile,
    private readonly env: NodeJS.ProcessEnv,
    private readonly log: Log,
  ) {}

  /** In the docker CLI's order. As there, a configured helper doesn't fall back to `auths`. */
  locate(source: CredentialSource, host: string): CredentialPlace {
    if (source === 'none') return { description: 'none (credentials: none)' };
    if (source !== 'docker') {
      const { username, passwordEnv = '', passwordFile } = source;
      const password = passwordFile
        ? readText(passwordFile, 'the passwordFile').replace(/\n+$/, '')
        : this.env[passwordEnv];
      if (!password)
        throw new UsageError(
          `the password for ${host} is missing: ${passwordFile ?? `$${passwordEnv}`} is empty`,
        );
      return { description: "the proxy's, from the settings", credentials: { username, password } };
    }
    const { DOCKER_AUTH_CONFIG } = this.env;
    const injected =
      DOCKER_AUTH_CONFIG && fromAuths(parseDockerConfig(DOCKER_AUTH_CONFIG, 'DOCKER_AUTH_CONFIG'), host);
    if (injected) return { description: "the proxy's, from DOCKER_AUTH_CONFIG", credentials: injected };
    const config = this.config.read();
    const [helperKey, ownHelper] = entryFor(config.credHelpers, host) ?? [];
    const helper = ownHelper ?? config.credsStore;
    if (helper) {
      const server =
        host === DOCKER_HUB ? HUB_SERVER : (helperKey ?? entryFor(config.auths, host)?.[0] ?? host);
      return { description: `the proxy's, from docker-credential-${helper}`, helper, server };
    }
    const credentials = fromAuths(config, host);
    return {
      description: credentials ? "the proxy's, from Docker's config.json" : 'none (no docker login)',
      credentials,
    };
  }

  /** Never fails: without a login, public images still pull. */
  async find(
    source: CredentialSource,
    hosts: string[],
    afterRefusal = false,
  ): Promise<Credentials | undefined> {
    for (const host of hosts) {
      try {
        const place = this.locate(source, host);
        const credentials =
          place.helper === undefined ? place.credentials : await this.fromHelper(place, afterRefusal);
        if (credentials) return credentials;
      } catch (error) {
        this.warn(`no credentials for ${host}: ${messageOf(error)}`);
      }
    }
    return undefined;
  }

  private async fromHelper(
    { helper, server }: { helper: string; server: string },
    afterRefusal: boolean,
  ): Promise<Credentials | undefined> {
    const key = `${helper}\n${server}`;
    let run = this.helperRuns.get(key);
    if (!run || (afterRefusal && run.done)) {
      const fresh: HelperRun = { started: Date.now(), done: false, answer: askHelper(helper, server) };
      void Promise.allSettled([fresh.answer]).then(() => (fresh.done = true));
      run = fresh;
      this.helperRuns.set(key, run);
    }
    const patience = afterRefusal ? HELPER_PATIENCE.afterRefusal : HELPER_PATIENCE.first;
    const answer = await within(Math.max(1, run.started + patience - Date.now()), run.answer);
    if (answer === LATE) throw new Error(`docker-credential-${helper} does not answer; going on without it`);
    return answer;
  }

  private warn(message: string): void {
    if (this.warned.has(message)) return;
    this.warned.set(message, true);
    this.log.warn(message);
  }
}
