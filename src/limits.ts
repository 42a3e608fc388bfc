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
  /** The manifests that one index lists, counted through all its nested indexes. */
  manifestsInImage: 10_000,
  redirects: 10,

  handshake: 30 * SECOND,
  requestHeaders: 30 * SECOND,
  // Longer than the 90 s for which Go clients keep an idle connection, so that we never close one that they are
  // about to reuse.
  keepAlive: 2 * MINUTE,
  stalledTransfer: 10 * MINUTE,
  idleUpload: 15 * MINUTE,

  // containerd 2.3 gives up after 30 s without headers, so a slow answer is redirected before that. Go follows nine
  // redirects.
  holdBeforeRedirect: 20 * SECOND,
  holdRedirects: 9,

  // How long a pull waits for the daemon if its repository never had a local build. With the rest of the pull, that
  // stays under 2 s.
  daemonGlance: 1800,
  daemonAnswer: 15 * SECOND,
  daemonProbe: 1500,
  silentHungDelivery: MINUTE,
  silentDelivery: 5 * MINUTE,

  // These are as long as containerd's own timeouts. A pull of a cached image waits for none of them.
  upstreamConnect: 30 * SECOND,
  upstreamAnswer: 5 * MINUTE,
  upstreamBrief: 30 * SECOND,
  upstreamStall: MINUTE,
  smallBody: MINUTE,
  errorBody: 2 * SECOND,
  nextUpstream: 10 * SECOND,
  silentConnection: SECOND,
  addressAttempt: 2500,
  // A credential helper may be asking the user for a password. Public images, and clients with their own login, get
  // the shorter waits.
  helper: 2 * MINUTE,
  helperBeforeChallenge: 18 * SECOND,
  helperGlance: SECOND,
  upstreamWriteAnswer: 10 * MINUTE,
  revalidate: 2 * SECOND,
  revalidateTroubled: 200,

  // A laptop that is silent this long is away. One whose connection broke gets the same time to come back.
  laptopSilence: 15 * SECOND,
  /** The manifests of one build, as a laptop sends them. */
  offerBytes: 16 * MiB,
  namesPerLaptop: 1000,
  replacedBuildsPerUser: 500,

  storeAnswer: 2 * SECOND,
  storeTransfer: 5 * SECOND,
} as const;
