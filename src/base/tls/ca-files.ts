import { createPrivateKey, generateKeyPair, type KeyObject, randomUUID, X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { link, mkdir, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { codeOf, messageOf } from '../errors.js';
import { readText, readTextIfPresent } from '../text/text-file.js';
import { createCaCertificate } from './certificate.js';

export interface Ca {
  certificate: X509Certificate;
  key: KeyObject;
  /** The CA, and its issuers where it is an intermediate. */
  pem: string;
  path: string;
}

const USABLE_CURVES = ['prime256v1', 'secp384r1', 'secp521r1'];
const REPAIR = 'restore it, or make a new CA with: autoregistry ca rotate';

export function certificatesIn(text: string): string[] {
  const blocks = text.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  return blocks.map((block) => `${block}\n`);
}

function readKey(path: string): KeyObject {
  const text = readText(path, 'the CA key');
  if (text.includes('ENCRYPTED'))
    throw new Error(`${path} has a passphrase; remove it with: openssl pkey -in ${path}`);
  let key: KeyObject;
  try {
    key = createPrivateKey(text);
  } catch (cause) {
    throw new Error(`${path} is not a PEM private key; ${REPAIR}`, { cause });
  }
  const { modulusLength = 0, namedCurve = '' } = key.asymmetricKeyDetails ?? {};
  if ((key.asymmetricKeyType === 'rsa' && modulusLength >= 2048) || USABLE_CURVES.includes(namedCurve))
    return key;
  const kind = `${key.asymmetricKeyType} ${modulusLength || namedCurve}`.trim();
  throw new Error(
    `${path} is a key of type ${kind}; use RSA of 2048 bits or more, or ECDSA P-256, P-384 or P-521`,
  );
}

export function readCa(folder: string): Ca {
  const path = join(folder, 'ca.crt');
  const keyPath = join(folder, 'ca.key');
  const missing = [path, keyPath].find((file) => !existsSync(file));
  if (missing) throw new Error(`${missing} is missing; ${REPAIR}`);
  const key = readKey(keyPath);
  const blocks = certificatesIn(readText(path, 'the CA certificate'));
  let chain: X509Certificate[];
  try {
    chain = (blocks.length > 0 ? blocks : ['']).map((block) => new X509Certificate(block));
  } catch (cause) {
    throw new Error(`${path} is not a PEM certificate; ${REPAIR}`, { cause });
  }
  const certificate = chain.find((candidate) => candidate.checkPrivateKey(key));
  if (!certificate) throw new Error(`${keyPath} does not match ${path}; ${REPAIR}`);
  if (!certificate.ca) throw new Error(`${path} is not a CA certificate (it needs basicConstraints CA:TRUE)`);
  if (certificate.subject === certificate.issuer && !certificate.verify(certificate.publicKey)) {
    throw new Error(`${path} is damaged: its signature is wrong; ${REPAIR}`);
  }
  if (Date.parse(certificate.validTo) < Date.now()) {
    throw new Error(`${path} expired on ${certificate.validTo}; make a new CA with: autoregistry ca rotate`);
  }
  const issuers = chain.filter((other) => other !== certificate);
  return { certificate, key, path, pem: [certificate, ...issuers].join('') };
}

/** Makes a whole file appear at once, unless one is there already. */
async function writeIfAbsent(path: string, text: string, mode: number): Promise<void> {
  const draft = `${path}.${randomUUID()}`;
  try {
    await writeFile(draft, text, { mode, flush: true });
    await link(draft, path);
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error;
  } finally {
    await rm(draft, { force: true });
  }
}

async function generate(onlyFor?: string[]): Promise<string> {
  const keys = await promisify(generateKeyPair)('rsa', { modulusLength: 2048 });
  const certificate = await createCaCertificate(keys, onlyFor);
  return `${keys.privateKey.export({ type: 'pkcs8', format: 'pem' }).toString()}${certificate.toString()}`;
}

/**
 * Opens the CA, making it first if there is none. The key and the certificate must match even if two processes start
 * together, or one crashes half way. So both are first written to one file, `ca.pending`, which only one process can
 * create and any can split.
 */
export async function openCa(folder: string, onlyFor?: string[]): Promise<Ca> {
  const [key, certificate, pending] = ['ca.key', 'ca.crt', 'ca.pending'].map((name) =>
    join(folder, name),
  ) as [string, string, string];
  try {
    await mkdir(folder, { recursive: true });
    if (!existsSync(key) && !existsSync(certificate))
      await writeIfAbsent(pending, await generate(onlyFor), 0o600);
    const both = readTextIfPresent(pending, 'the new CA');
    if (both) {
      const split = both.indexOf('-----BEGIN CERTIFICATE');
      await writeIfAbsent(key, both.slice(0, split), 0o600);
      await writeIfAbsent(certificate, both.slice(split), 0o644);
      await rm(pending, { force: true });
    }
  } catch (cause) {
    throw new Error(`cannot keep the CA in ${folder}: ${messageOf(cause)}; choose another with --certs-dir`, {
      cause,
    });
  }
  return readCa(folder);
}

/** Copies a CA into a folder that has none yet. */
export async function copyCa(from: string, to: string): Promise<void> {
  const { key, pem } = readCa(from);
  await mkdir(to, { recursive: true, mode: 0o700 });
  await writeIfAbsent(
    join(to, 'ca.pending'),
    `${key.export({ type: 'pkcs8', format: 'pem' }).toString()}${pem}`,
    0o600,
  );
  await openCa(to);
}

/** Moves a CA's files into a new subfolder, and gives its path. Undefined if there was no CA. */
export async function setCaAside(folder: string): Promise<string | undefined> {
  const present = ['ca.key', 'ca.crt'].filter((name) => existsSync(join(folder, name)));
  if (present.length === 0) return undefined;
  const backup = join(folder, `replaced-${new Date().toISOString().replaceAll(':', '')}`);
  await mkdir(backup, { mode: 0o700 });
  for (const name of present) await rename(join(folder, name), join(backup, name));
  return backup;
}

export async function rotateCa(folder: string, onlyFor?: string[]): Promise<{ ca: Ca; backup?: string }> {
  const backup = await setCaAside(folder);
  return { ca: await openCa(folder, onlyFor), backup };
}
