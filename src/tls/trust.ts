import { existsSync } from 'node:fs';
import { createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import { UsageError } from '../config/errors.js';
import { readText } from '../config/text-file.js';
import { certificatesIn } from './ca-files.js';

export function readCaFile(path: string): string[] {
  const certificates = certificatesIn(readText(path, 'the caFile'));
  if (certificates.length === 0) throw new UsageError(`the caFile ${path} holds no PEM certificate`);
  return certificates;
}

/** Node's usual roots and some more. Nothing, where Node's default will do. */
export function trustAlso(certificates: string[]): SecureContext | undefined {
  if (certificates.length === 0) return undefined;
  const extraFile = process.env.NODE_EXTRA_CA_CERTS;
  const extra =
    extraFile && existsSync(extraFile) ? certificatesIn(readText(extraFile, 'the extra CAs')) : [];
  return createSecureContext({ ca: [...rootCertificates, ...extra, ...certificates] });
}
