import { defaultTimeouts } from '../../dist/base/timeouts.js';

/**
 * The waits after which the proxy goes on without an answer. A busy machine must not decide what a test sees, so none
 * of them runs out, until a test that is about one shortens it.
 */
const PATIENT = `addressAttempt apiAddressTry briefOutage clusterStart clusterStatus daemonAnswer daemonGlance
  daemonProbe errorBody firstListing helperGlance holdBeforeRedirect laptopSilence lastByteHold linkDial
  loopCheck nameHint nextUpstream nodeListing operatorRevert pullPodTaken readAheadGivesWay readAheadIdle relayStall relayStart
  replicaSilence revalidate revalidateTroubled rolloutDiagnosis ruleLookup selfTestNode shortestPullBack
  silentConnection spareUpstreamConnection storeAnswer storeTransfer`.split(/\s+/);

/** The pauses between two looks or tries, which a test would only sit out. */
const BRISK = {
  daemonReconnect: 200,
  idleBeforeWarmUp: 200,
  longestRedial: 300,
  recordAgain: 100,
  retryPause: 5,
  settingsCheck: 200,
  storeUpkeep: 300,
};

export const testTimeouts = {
  ...defaultTimeouts,
  ...Object.fromEntries(PATIENT.map((name) => [name, 120_000])),
  ...BRISK,
};

export function checkNames(timeouts) {
  const unknown = Object.keys(timeouts).filter((name) => !(name in defaultTimeouts));
  if (unknown.length > 0) throw new Error(`there is no timeout ${unknown.join(' or ')}`);
  return timeouts;
}

checkNames(testTimeouts);
