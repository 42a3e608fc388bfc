import { messageOf } from '../errors.js';

export type ErrorCode =
  | 'BLOB_UNKNOWN'
  | 'BLOB_UPLOAD_INVALID'
  | 'BLOB_UPLOAD_UNKNOWN'
  | 'DENIED'
  | 'DIGEST_INVALID'
  | 'MANIFEST_BLOB_UNKNOWN'
  | 'MANIFEST_INVALID'
  | 'MANIFEST_UNKNOWN'
  | 'NAME_INVALID'
  | 'NAME_UNKNOWN'
  | 'SIZE_INVALID'
  | 'TOOMANYREQUESTS'
  | 'UNAUTHORIZED'
  | 'UNAVAILABLE'
  | 'UNKNOWN'
  | 'UNSUPPORTED';

/** A failure as a client will see it. */
export class RegistryError extends Error {
  constructor(
    readonly status: number,
    readonly code: ErrorCode,
    message: string,
    readonly headers: Record<string, string> = {},
  ) {
    super(message);
  }
}

export function badGateway(message: string): RegistryError {
  return new RegistryError(502, 'UNAVAILABLE', message);
}

export function denied(message: string): RegistryError {
  return new RegistryError(403, 'DENIED', message);
}

export function manifestUnknown(name: string): RegistryError {
  return new RegistryError(404, 'MANIFEST_UNKNOWN', `manifest unknown: ${name}`);
}

export function blobUnknown(digest: string): RegistryError {
  return new RegistryError(404, 'BLOB_UNKNOWN', `blob unknown to registry: ${digest}`);
}

export function unsupported(allow: string): RegistryError {
  return new RegistryError(405, 'UNSUPPORTED', `this path takes ${allow} only`, { allow });
}

export function asRegistryError(error: unknown): RegistryError {
  return error instanceof RegistryError
    ? error
    : new RegistryError(500, 'UNKNOWN', `autoregistry failed: ${messageOf(error)}`);
}
