import { execFileSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import tls from 'node:tls';
import { isShortage } from '../errors.js';
import { readText } from '../text/text-file.js';
import { certificatesIn } from './ca-files.js';

/** The files and folders where Go, and so Docker and containerd, look for the system's CAs on Linux. */
const BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/pki/tls/cacert.pem',
  '/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem',
  '/etc/ssl/cert.pem',
];
const FOLDERS = ['/etc/ssl/certs', '/etc/pki/tls/certs'];

const WINDOWS_ROOTS =
  "Get-ChildItem Cert:\\LocalMachine\\Root, Cert:\\CurrentUser\\Root | ForEach-Object { '-----BEGIN CERTIFICATE-----'; " +
  "[Convert]::ToBase64String($_.RawData, 'InsertLineBreaks'); '-----END CERTIFICATE-----' }";

const PRINT_ROOTS = "require('tls').getCACertificates('system').join('\\n')";
let hasReadSystem = false;

type Run = (program: string, args: string[]) => string;

const run: Run = (program, args) =>
  execFileSync(program, args, {
    encoding: 'utf8',
    timeout: 10_000,
    maxBuffer: 32 << 20,
    windowsHide: true,
    stdio: 'pipe',
  });

/**
 * A file that is missing or unreadable holds no CAs. Running out of descriptors is thrown, or the short list would
 * be cached.
 */
function orNone<T>(read: () => T[]): T[] {
  try {
    return read();
  } catch (error) {
    if (isShortage(error)) throw error;
    return [];
  }
}

export const certificatesAt = (path?: string): string[] =>
  path ? orNone(() => certificatesIn(readText(path, 'the CAs in', false))) : [];

export const filesIn = (folder: string): string[] =>
  orNone(() => readdirSync(folder).sort()).map((name) => join(folder, name));

/**
 * Reads macOS's keychains, for a Node that can't. A keychain also holds distrusted certificates, so each one is
 * verified.
 */
function macRoots(execute: Run): string[] {
  const scratch = mkdtempSync(join(tmpdir(), 'autoregistry-'));
  const isTrusted = (pem: string): boolean => {
    writeFileSync(join(scratch, 'ca.pem'), pem);
    return (
      orNone(() => [execute('security', ['verify-cert', '-c', join(scratch, 'ca.pem'), '-l', '-L', '-q'])])
        .length > 0
    );
  };
  try {
    const all = certificatesIn(execute('security', ['find-certificate', '-a', '-p']));
    return all.filter((pem) => orNone(() => [new X509Certificate(pem)])[0]?.ca && isTrusted(pem));
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

function platformRoots(env: NodeJS.ProcessEnv, platform: NodeJS.Platform, execute: Run): string[] {
  if (platform !== 'darwin' && platform !== 'win32') {
    const bundle = env.SSL_CERT_FILE ? undefined : BUNDLES.find((path) => existsSync(path));
    return [bundle, ...(env.SSL_CERT_DIR ? [] : FOLDERS.flatMap(filesIn))].flatMap(certificatesAt);
  }
  const { getCACertificates } = tls as { getCACertificates?: (kind: string) => string[] };
  if (getCACertificates && platform === process.platform) {
    // Node reads the system's CAs once in a process. So one that was installed since shows only in a new process.
    const fresh = hasReadSystem
      ? orNone(() => certificatesIn(execute(process.execPath, ['-p', PRINT_ROOTS])))
      : [];
    hasReadSystem = true;
    return fresh.length > 0 ? fresh : getCACertificates('system');
  }
  return orNone(() =>
    platform === 'darwin'
      ? macRoots(execute)
      : certificatesIn(execute('powershell', ['-NoProfile', '-NonInteractive', '-Command', WINDOWS_ROOTS])),
  );
}

/** Node's own roots, the system's, and those that the usual variables name. Each once. */
export function systemRoots(env: NodeJS.ProcessEnv, platform = process.platform, execute = run): string[] {
  const named = [
    env.SSL_CERT_FILE,
    env.NODE_EXTRA_CA_CERTS,
    ...(env.SSL_CERT_DIR?.split(delimiter).flatMap(filesIn) ?? []),
  ];
  const all = [
    ...tls.rootCertificates,
    ...platformRoots(env, platform, execute),
    ...named.flatMap(certificatesAt),
  ];
  return [...new Map(all.map((pem) => [pem.replace(/\s/g, ''), pem])).values()];
}
