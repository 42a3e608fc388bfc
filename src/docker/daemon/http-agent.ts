import { spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { Agent } from 'node:http';
import { connect, isIP } from 'node:net';
import { join } from 'node:path';
import { Duplex } from 'node:stream';
import { connect as connectTls } from 'node:tls';
import { inspect } from 'node:util';
import type { Progress } from '../../base/async/deadline.js';
import { limits } from '../../base/limits.js';
import { hostnameOf } from '../../base/oci/reference.js';
import { SERVICE_VARIABLES } from '../../base/settings/overrides.js';
import { readTextIfPresent } from '../../base/text/text-file.js';
import type { DaemonAddress } from './locate.js';

export class SshFailure extends Error {
  /** The server refused the key, or ssh did not know the server's. */
  readonly needsPrompt: boolean;

  constructor(complaint: string) {
    super(`ssh failed: ${complaint}`);
    this.needsPrompt = /denied|verification/i.test(complaint);
  }
}

/** A service uses the agent of the shell that installed it. Once that has ended, it uses the login session's. */
function sshEnvironment(): NodeJS.ProcessEnv {
  const agent = process.env[SERVICE_VARIABLES.sshAgent];
  return agent && existsSync(agent) ? { ...process.env, SSH_AUTH_SOCK: agent } : process.env;
}

/** Connects through the user's own `ssh`, as the docker CLI does, so that ~/.ssh/config and known_hosts apply. */
function connectSsh(url: URL): Duplex {
  const login = [
    ...(url.username ? ['-l', decodeURIComponent(url.username)] : []),
    ...(url.port ? ['-p', url.port] : []),
  ];
  const socket = decodeURIComponent(url.pathname).replaceAll("'", "'\\''");
  const remote = [
    'docker',
    ...(socket.length > 1 ? ['--host', `'unix://${socket}'`] : []),
    'system',
    'dial-stdio',
  ];
  const options = ['-T', '-o', 'BatchMode=yes', '-o', 'ConnectTimeout=10'];
  const ssh = spawn('ssh', [...options, ...login, '--', hostnameOf(url.host), ...remote], {
    env: sshEnvironment(),
    windowsHide: true,
  });
  let complaint = '';
  const stream = new Duplex({
    read: () => void ssh.stdout.resume(),
    write: (chunk: Buffer, _, done) => void ssh.stdin.write(chunk, () => done()),
    destroy(error, done) {
      ssh.kill();
      done(error);
    },
  });
  ssh.stdin.on('error', () => undefined);
  ssh.stdout.on('data', (chunk) => stream.push(chunk) || ssh.stdout.pause());
  ssh.stderr.on('data', (chunk: Buffer) => (complaint = (complaint + chunk.toString()).slice(-300)));
  ssh.on('error', (error) => stream.destroy(new Error(`cannot run ssh: ${error.message}`)));
  ssh.on('close', (code) => (code ? stream.destroy(new SshFailure(complaint.trim())) : stream.push(null)));
  // The HTTP agent calls these socket methods on every connection that it pools.
  const ignored = (): Duplex => stream;
  return Object.assign(stream, { setKeepAlive: ignored, setTimeout: ignored, ref: ignored, unref: ignored });
}

function connectTo({ url, tls }: DaemonAddress): Duplex {
  const path = /^(?:unix|npipe):\/\/(.+)$/.exec(url)?.[1];
  if (path) return connect(path);
  const parsed = new URL(url);
  if (parsed.protocol === 'ssh:') return connectSsh(parsed);
  const host = hostnameOf(parsed.host);
  const port = Number(parsed.port || (tls ? 2376 : 2375));
  if (!tls) return connect({ host, port, noDelay: true });
  const [ca, cert, key] = ['ca', 'cert', 'key'].map((name) =>
    readTextIfPresent(join(tls.folder, `${name}.pem`), 'the TLS file'),
  );
  return connectTls({
    host,
    port,
    ca,
    cert,
    key,
    rejectUnauthorized: tls.verify,
    servername: isIP(host) ? undefined : host,
  });
}

/** Kept-alive connections to a daemon, over any of Docker's transports. */
export class DaemonAgent extends Agent {
  private dequeued = 0;
  /** Changes whenever a request that had to wait gets its connection. */
  readonly queue: Progress = () => this.dequeued;

  constructor(
    private readonly address: DaemonAddress,
    spareFor: number,
  ) {
    super({ keepAlive: true, maxFreeSockets: 8, maxSockets: 2 * limits.daemonTransfers });
    const quiet = setTimeout(() => this.closeSpares(), spareFor).unref();
    this.prependListener('free', () => {
      quiet.refresh();
      if (Object.keys(this.requests).length > 0) this.dequeued++;
    });
  }

  /**
   * Closes idle connections, since over ssh each is a process. One stays, so that the next pull need not log in
   * again.
   */
  private closeSpares(): void {
    for (const sockets of Object.values(this.freeSockets))
      for (const spare of sockets?.slice(0, -1) ?? []) spare.destroy();
  }

  get isRetired(): boolean {
    return this.maxFreeSockets === 0;
  }

  /** Closes the idle connections, and from now on every other as soon as its request has ended. */
  retire(): void {
    this.maxFreeSockets = 0;
    for (const sockets of Object.values(this.freeSockets))
      for (const idle of [...(sockets ?? [])]) idle.destroy();
  }

  /**
   * docker-modem formats each request's options for its debug log, even if that is off. Without this short form of
   * the agent, a pull of an unchanged tag takes twice as long.
   */
  [inspect.custom](): string {
    return 'DaemonAgent';
  }

  override createConnection(): Duplex {
    try {
      return connectTo(this.address);
    } catch (error) {
      // The agent can't handle a throw here. It expects an `error` event, after it has added its listeners.
      const failed = new Duplex({ read: () => undefined, write: () => undefined });
      setImmediate(() => failed.destroy(error as Error));
      return failed.on('error', () => undefined);
    }
  }
}
