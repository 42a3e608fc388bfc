import type { OutgoingHttpHeaders } from 'node:http';
import { SOURCE_HEADER } from '../../../base/http/headers.js';
import { type Reply, reply } from '../../../base/http/reply.js';
import type { Digest } from '../../../base/oci/digest.js';
import type { Source } from '../../../base/status/format.js';
import type { ManifestAnswer, PassThrough } from '../../../content/store/answers.js';

function headersFor(digest: Digest, type: string, source: Source): OutgoingHttpHeaders {
  return {
    'content-type': type,
    'docker-content-digest': digest,
    etag: `"${digest}"`,
    [SOURCE_HEADER]: source,
  };
}

export function blobHeaders(digest: Digest, source: Source, size?: number): OutgoingHttpHeaders {
  const length = size === undefined ? {} : { 'content-length': size, 'accept-ranges': 'bytes' };
  return { ...headersFor(digest, 'application/octet-stream', source), ...length };
}

export function manifestReply({ manifest, source }: ManifestAnswer): Reply {
  return reply(200, headersFor(manifest.digest, manifest.mediaType, source), manifest.bytes);
}

export function manifestHeadReply({ digest, mediaType, size }: NonNullable<PassThrough['head']>): Reply {
  return { status: 200, headers: { ...headersFor(digest, mediaType, 'upstream'), 'content-length': size } };
}

export function blobHeadReply(digest: Digest, source: Source, size?: number): Reply {
  return { status: 200, headers: blobHeaders(digest, source, size) };
}
