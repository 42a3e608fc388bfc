const KiB = 1024;
const MiB = 1024 * KiB;
const SECOND = 1000;
const MINUTE = 60 * SECOND;

/** Sizes in bytes, times in milliseconds. docs/security.md explains them to users. */
export const limits = {
  manifestBytes: 4 * MiB,
  imageConfigBytes: 16 * MiB,
  indexDepth: 8,
  headerBytes: 64 * KiB,
  tokenBytes: 256 * KiB,
  errorBytes: 16 * KiB,
  listBytes: 16 * MiB,
  connections: 4096,
  openUploads: 256,
  listPages: 1000,
  listedTags: 200_000,
  /** Under one index, through all its levels. */
  manifestsInImage: 10_000,
  redirects: 10,

  handshake: 30 * SECOND,
  requestHeaders: 30 * SECOND,
  // Longer than Go's 90 s, so that clients close first and never race us for an idle connection.
  keepAlive: 2 * MINUTE,
  stalledTransfer: 10 * MINUTE,
  idleUpload: 15 * MINUTE,

  // containerd 2.3 gives up after 30 s without headers, and Go follows nine redirects.
  holdBeforeRedirect: 20 * SECOND,
  holdRedirects: 9,

  // A little under the 2 s that a hung daemon may cost a cached image.
  daemonGlance: 1800,
  daemonAnswer: 15 * SECOND,
  daemonProbe: 1500,
  silentHungDelivery: MINUTE,
  silentDelivery: 5 * MINUTE,

  // As patient as containerd. Cached images wait for none of these.
  upstreamConnect: 30 * SECOND,
  upstreamAnswer: 5 * MINUTE,
  upstreamBrief: 30 * SECOND,
  upstreamStall: MINUTE,
  smallBody: MINUTE,
  errorBody: 2 * SECOND,
  nextUpstream: 10 * SECOND,
  silentConnection: SECOND,
  addressAttempt: 2500,
  // A helper may be asking the user. A public image, or a client with a login of its own, doesn't wait for that.
  helper: 2 * MINUTE,
  helperBeforeChallenge: 18 * SECOND,
  helperGlance: SECOND,
  upstreamWriteAnswer: 10 * MINUTE,
  revalidate: 2 * SECOND,
  revalidateTroubled: 200,

  storeAnswer: 2 * SECOND,
  storeTransfer: 5 * SECOND,
} as const;
