import { constants, existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { createSecureContext, type SecureContext } from 'node:tls';
import { isDeepStrictEqual } from 'node:util';
import { LRUCache } from 'lru-cache';
import { messageOf, UsageError } from '../errors.js';
import { mayAccess } from '../os/programs.js';
import { readText, versionOf } from '../text/text-file.js';
import { certificatesIn } from './ca-files.js';
import { certificatesAt, filesIn, systemRoots } from './system-roots.js';

export interface TlsFiles {
  caFiles: (string | undefined)[];
  certFile?: string;
  keyFile?: string;
}

const LOOK_AGAIN_AFTER = 1000;

export function readCaFile(path: string): string[] {
  const certificates = certificatesIn(readText(path, 'the caFile'));
  if (certificates.length === 0) throw new UsageError(`the caFile ${path} holds no PEM certificate`);
  return certificates;
}

export function readKeyPair(certFile: string, keyFile: string): { cert: string; key: string } {
  const pair = { cert: readText(certFile, 'the certFile'), key: readText(keyFile, 'the keyFile') };
  try {
    createSecureContext(pair);
  } catch (cause) {
    throw new UsageError(
      `${certFile} and ${keyFile} are not a PEM certificate and its key: ${messageOf(cause)}`,
      { cause },
    );
  }
  return pair;
}

export function checkTlsFiles({
  caFile,
  certFile,
  keyFile,
}: {
  caFile?: string;
  certFile?: string;
  keyFile?: string;
}): void {
  if (caFile) readCaFile(caFile);
  if (certFile) readKeyPair(certFile, keyFile ?? certFile);
}

/** Docker's and Podman's `certs.d`, for every way of running them. */
export function certsFolders(host: string, env: NodeJS.ProcessEnv, platform = process.platform): string[] {
  const config = env.XDG_CONFIG_HOME || join(homedir(), '.config');
  const system =
    platform === 'win32'
      ? [join(env.ProgramData ?? 'C:\\ProgramData', 'docker')]
      : ['/etc/docker', '/etc/containers'];
  const parents = [join(homedir(), '.docker'), join(config, 'docker'), join(config, 'containers'), ...system];
  const names =
    platform === 'win32' ? [host.replace(':', '')] : /:\d+$/.test(host) ? [host] : [host, `${host}:443`];
  return parents.flatMap((parent) => names.map((name) => join(parent, 'certs.d', name)));
}

/**
 * The CAs to trust for an upstream, and the client certificate to show it. They are found where Docker and
 * containerd find them.
 */
export class TrustStore {
  private roots?: { list: string[]; readAt: number };
  /** Keyed by the files that went into each. Most hosts have none of their own, and share one context. */
  private readonly contexts = new LRUCache<string, SecureContext>({ max: 16 });

  constructor(private readonly env: NodeJS.ProcessEnv) {}

  forHosts(hosts: string[], files: TlsFiles): { context(): SecureContext; reload(): void } {
    let known: { context: SecureContext; until: number } | undefined;
    return {
      context: () => {
        if (!known || known.until < Date.now())
          known = { context: this.contextFor(hosts, files), until: Date.now() + LOOK_AGAIN_AFTER };
        return known.context;
      },
      reload: () => {
        known = undefined;
        if (!this.roots || Date.now() < this.roots.readAt + LOOK_AGAIN_AFTER) return;
        const before = this.roots.list;
        this.roots = undefined;
        if (!isDeepStrictEqual(this.readRoots(), before)) this.contexts.clear();
      },
    };
  }

  private readRoots(): string[] {
    return (this.roots ??= { list: systemRoots(this.env), readAt: Date.now() }).list;
  }

  private contextFor(hosts: string[], { caFiles, certFile, keyFile }: TlsFiles): SecureContext {
    const found = [...new Set(hosts)]
      .flatMap((host) => certsFolders(host, this.env))
      .filter((folder) => existsSync(folder))
      .flatMap(filesIn);
    const cas = [...caFiles.flatMap((file) => file ?? []), ...found.filter((file) => file.endsWith('.crt'))];
    const keyOf = (cert: string): string => cert.replace(/cert$/, 'key');
    // A client key in /etc/docker is often readable only by root. It is skipped then, as the registry may not need
    // it.
    const theirs = found.find((file) => file.endsWith('.cert') && mayAccess(keyOf(file), constants.R_OK));
    const pair = certFile ? [certFile, keyFile ?? certFile] : theirs ? [theirs, keyOf(theirs)] : [];
    const version = JSON.stringify([cas, pair].map((paths) => paths.map((path) => [path, versionOf(path)])));
    let context = this.contexts.get(version);
    if (!context) {
      const ca = [...this.readRoots(), ...cas.flatMap(certificatesAt)];
      context = createSecureContext({ ca, ...(pair[0] && readKeyPair(pair[0], pair[1]!)) });
      this.contexts.set(version, context);
    }
    return context;
  }
}
