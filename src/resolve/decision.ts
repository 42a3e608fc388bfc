import type { Digest } from '../base/oci/digest.js';
import { badGateway, manifestUnknown, RegistryError } from '../base/oci/errors.js';
import type { Source } from '../base/status/format.js';
import { mayGetBuilds } from '../content/repository-view.js';
import type { Build } from '../content/supplier.js';
import type { Verdict } from '../content/upstream/verdict.js';
import type { Facts } from './facts.js';

export type Action =
  /** The request goes to upstream as it is. */
  | { do: 'pass' }
  /** Serve upstream's manifest, through the cache. `copied` means that it is the same image as the daemon's. */
  | { do: 'fetch'; digest: Digest; copied?: boolean }
  | { do: 'serve'; digest: Digest }
  | { do: 'deliver' }
  | { do: 'publish' }
  | { do: 'fail'; error: Error };

/** `source` is `none` if the pull fails. With `warn`, the reason is logged as a warning. */
export type Decision = Action & { source: Source | 'none'; reason: string; warn?: boolean };
export type Missing = { need: 'stored' | 'upstream' | 'copy' };
type Outcome = Decision | Missing;

const pass = (reason: string, source: Source = 'upstream'): Decision => ({ do: 'pass', source, reason });
const serve = (source: Source, digest: Digest, reason: string): Decision => ({
  do: 'serve',
  source,
  digest,
  reason,
});
const fail = (error: Error, reason = error.message): Decision => ({
  do: 'fail',
  source: 'none',
  error,
  reason,
});
const warned = (outcome: Outcome, warning?: string): Outcome =>
  'need' in outcome || outcome.do === 'fail'
    ? outcome
    : { ...outcome, warn: true, reason: warning ?? outcome.reason };

function fetch(
  { digest, isCached }: { digest: Digest; isCached?: boolean },
  reason: string,
  copied?: boolean,
): Decision {
  return { do: 'fetch', source: isCached ? 'cache' : 'upstream', digest, reason, copied };
}

/**
 * Decides who answers for a tag, and why. If a fact is missing, it names that fact, and the caller looks it up and
 * calls again. docs/how-it-works.md has the same as a table.
 */
export function decide(facts: Facts): Outcome {
  const { name, requester, owner, supplier } = facts;
  if (!mayGetBuilds(requester)) return fromRegistryAlone(facts);
  if (requester === 'tool') {
    const theirs = fromRegistry(facts, 'this client works on what the registry holds');
    if ('need' in theirs || theirs.do !== 'fail' || mayLogIn(facts.upstream)) return theirs;
  }
  switch (supplier.state) {
    case 'has':
      return facts.registry.publishes
        ? publishing(facts, supplier.build)
        : fromSupplier(facts, supplier.build);
    case 'lacks':
    case 'not asked':
      return withoutSupplier(facts, `${holderIn(facts)} does not supply the tag`);
    case 'down':
      return fromLastBuild(
        facts,
        owner ? supplier.cause : `the Docker daemon is not running (${supplier.cause})`,
      );
    case 'silent': {
      const silence = owner ? supplier.cause : `the Docker daemon does not answer (${supplier.cause})`;
      if (supplier.everBuilt)
        return fail(new RegistryError(504, 'UNAVAILABLE', `${silence} and may have a newer ${name}`));
      return warned(withoutSupplier(facts, silence), `${silence}; going on without it for ${name}`);
    }
  }
}

const holderIn = ({ owner }: Facts): string => (owner ? `${owner}'s laptop` : 'the daemon');

const mayLogIn = (verdict?: Verdict): boolean => verdict?.state === 'refused' && verdict.mayLogIn === true;

function fromRegistryAlone(facts: Facts): Outcome {
  if (facts.requester === 'daemon') return fromRegistry(facts, 'the daemon itself asks');
  if (facts.requester === 'checker') return fromRegistry(facts, 'the client checks what exists');
  const why = facts.requester === 'pusher' ? 'the client is pushing' : 'a web page asks';
  return facts.registry.hasUpstream ? pass(why) : fromRegistry(facts, why);
}

/** What the registry would say if there were no daemon: upstream, its cached copy, or a push by hand. */
function fromRegistry({ name, registry, stored, upstream }: Facts, why: string): Outcome {
  if (registry.publishes) return pass(`${why}, so the backend's answer passes through`);
  if (!stored) return { need: 'stored' };
  const unknown = (): Decision =>
    fail(manifestUnknown(name), `${why}, the registry lacks it, and no copy can stand in`);
  if (!registry.hasUpstream)
    return stored.pushed
      ? serve('pushed', stored.pushed.digest, `${why}, and it was pushed by hand`)
      : unknown();
  switch (upstream?.state) {
    case undefined:
      return { need: 'upstream' };
    case 'found':
      return fetch(upstream, `${why}, so upstream decides`);
    case 'absent':
      return registry.keepDeleted && stored.cached
        ? serve(
            'cache',
            stored.cached,
            `${why}; upstream has deleted it, and keepDeleted keeps the cached copy`,
          )
        : unknown();
    case 'refused':
      return fail(upstream.error, `${why}, and upstream refuses it`);
    case 'unavailable':
      return stored.cached
        ? warned(
            serve('offline', stored.cached, `serving the offline copy of ${name}: ${upstream.error.message}`),
          )
        : fail(upstream.error, `${why}, upstream is unavailable, and no copy is cached`);
  }
}

/** Why the daemon's image is of no use to a node, if that is so. */
export function obstacleIn({ foreign, delivered, failure, deliverable }: Build): string | undefined {
  if (foreign) return 'is only for another platform';
  return !delivered && (failure || !deliverable) ? 'cannot be delivered' : undefined;
}

function fromSupplier(facts: Facts, build: Build): Outcome {
  const { registry, copy } = facts;
  const obstacle = obstacleIn(build);
  if ((obstacle || build.mayLackPlatforms) && build.origin !== 'built' && registry.hasUpstream) {
    if (!copy) return { need: 'copy' };
    if (copy.state === 'found' && (obstacle || copy.hasMorePlatforms))
      return fetch(
        copy,
        `the daemon's copy of upstream's image ${obstacle ?? 'lacks some platforms'}, so upstream serves the same digest`,
        true,
      );
    if (obstacle && copy.state === 'refused' && copy.mayLogIn) return fail(copy.error);
  }
  if (build.misfit) return fail(build.misfit);

  if (build.failure) return fail(build.failure);
  const reason = build.delivered
    ? `${holderIn(facts)} has the tag, and that build is in the store`
    : `${holderIn(facts)} has the tag; the next pull delivers that build`;
  return { do: 'deliver', source: 'local', reason };
}

/** The daemon has the tag, and the registry has `pushTo: upstream`. */
function publishing(facts: Facts, build: Build): Outcome {
  const { name, requester, upstream, copy } = facts;
  if (requester !== 'puller') return pass('only a client that means to run an image has it published');
  if (!upstream) return { need: 'upstream' };
  if (upstream.state === 'unavailable')
    return fail(upstream.error, 'pushTo: upstream needs the backend, which is down');
  if (upstream.state === 'found' && upstream.isThisBuild)
    return pass("the backend holds the daemon's image", 'local');
  if (build.origin === 'built')
    return {
      do: 'publish',
      source: 'local',
      reason: "the next pull publishes the daemon's build to the backend",
    };
  if (!copy) return { need: 'copy' };
  if (upstream.state === 'found' && copy.state === 'found')
    return warned(
      pass(
        `the daemon's ${name} was pulled from there, so it never overwrites the tag; serving the registry's`,
      ),
    );
  return warned(
    fromSupplier(facts, build),
    `the daemon's ${name} is not known to be built here, so it is served but not published; to publish it: docker push ${name}`,
  );
}

function withoutSupplier(facts: Facts, why: string): Outcome {
  const theirs = fromRegistry(facts, why);
  const { upstream } = facts;
  const { last, pushed, cached } = facts.stored ?? {};
  // A cached copy shows that upstream has the repository, so its refusal is a real one.
  const isHidden = upstream?.state === 'refused' && upstream.hidesRepository && !cached;
  const registryLacksIt = !facts.registry.hasUpstream || upstream?.state === 'absent' || isHidden;
  if ('need' in theirs || !registryLacksIt || !last?.whole || (pushed && pushed.time >= last.time))
    return theirs;
  return serve('local', last.digest, `${why}, nor does upstream, so the last stored copy is served`);
}

function fromLastBuild(facts: Facts, why: string): Outcome {
  if (!facts.stored) return { need: 'stored' };
  const { last, pushed } = facts.stored;
  if (!last || last.removed || (pushed && pushed.time >= last.time)) {
    const outcome = withoutSupplier(facts, why);
    return facts.registry.publishes ? warned(outcome) : outcome;
  }
  const reason = `${why}; serving the last local build of ${facts.name}`;
  if (last.copied) return warned(fetch(last, reason, true));
  if (last.whole) return warned(serve('local', last.digest, reason));
  if (facts.owner)
    return fail(
      badGateway(
        `${why}, and its newest build of ${facts.name} has not arrived${last.problem ? `: ${last.problem}` : ''}`,
      ),
    );
  return fail(
    badGateway(
      `the Docker daemon is not running, and the store lacks the last build of ${facts.name}; start Docker`,
    ),
  );
}
