// Other tests hand the proxy timeouts of their own. These are the limits that its real ones must keep to.
import t from 'tap';
import { defaultTimeouts as timeouts } from '../../dist/base/timeouts.js';

const SECOND = 1000;

await t.test("they fit clients' own limits", async (t) => {
  t.ok(timeouts.holdBeforeRedirect <= 25 * SECOND, 'containerd waits 30 s for headers');
  t.ok(
    timeouts.helperBeforeChallenge < timeouts.holdBeforeRedirect,
    'a challenge comes before the first redirect',
  );
  t.ok(timeouts.keepAlive > 90 * SECOND, 'Go reuses a connection for 90 s');
  t.ok(timeouts.upstreamConnect >= 30 * SECOND, 'containerd waits as long for a connection');
  t.ok(timeouts.addressAttempt > SECOND, 'a lost first packet is sent again after a second');
});

await t.test('they are what the docs promise', async (t) => {
  t.ok(timeouts.daemonGlance < 2 * SECOND, 'a hung daemon costs an image with no builds under 2 s');
  t.match(timeouts, {
    daemonAnswer: 15 * SECOND,
    revalidate: 2 * SECOND,
    revalidateTroubled: 200,
    storeAnswer: 2 * SECOND,
    laptopSilence: 15 * SECOND,
    relayIdle: 90 * SECOND,
    handshake: 30 * SECOND,
    requestHeaders: 30 * SECOND,
    proveReady: 10 * SECOND,
  });
  t.ok(
    2 * timeouts.longestRedial < timeouts.laptopSilence,
    'a laptop dials again while its gateway still waits',
  );
});
