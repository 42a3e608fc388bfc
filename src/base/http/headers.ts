/** On manifests and blobs: where the content came from, such as `local` or `cache`. */
export const SOURCE_HEADER = 'x-autoregistry-source';

/** On `/healthz`: a random id of this process, by which the proxy recognises itself under any address. */
export const INSTANCE_HEADER = 'x-autoregistry-instance';

/** Carries the token with which a node that `attach` wired logs in to a gateway. */
export const NODE_HEADER = 'x-autoregistry-node';

/** A runtime that can't send that header logs in as this user, with the token as its password. */
export const NODE_USER = 'autoregistry-node';

/** A node that has mirrors of its own sends this to ask for local builds only. All else gets 404. */
export const BUILDS_ONLY_HEADER = 'x-autoregistry-builds-only';
