import { randomUUID } from 'node:crypto';
import type { Readable } from 'node:stream';
import { activeTimeoutSignal } from '../../base/async/deadline.js';
import { lazy } from '../../base/async/lazy.js';
import type { Engine } from '../../docker/daemon/engine-api.js';
import { listImages } from '../../docker/daemon/images/names.js';
import { inspect, type LocalImage } from '../../docker/daemon/images/inspect.js';
import { followProgress } from '../../docker/daemon/transfers.js';

const LABEL = 'autoregistry.self-test';

const tarStream = lazy<typeof import('tar-stream')>('tar-stream');

/** Builds an image of one new file, from no base. It uses the classic builder, which leaves no build cache. */
export async function buildTestImage(engine: Engine, name: string, owner: string): Promise<LocalImage> {
  const context = tarStream().pack();
  context.entry({ name: 'Dockerfile' }, `FROM scratch\nLABEL ${LABEL}=${owner}\nCOPY mark /mark\n`);
  context.entry({ name: 'mark' }, randomUUID());
  context.finalize();
  const signal = activeTimeoutSignal(engine.timeouts.selfTestBuild);
  const options = { t: name, nocache: true, forcerm: true, abortSignal: signal };
  const progress = await engine.docker.buildImage(context as unknown as Readable, options);
  await followProgress(progress as Readable, { signal, progress: () => undefined });
  const image = await inspect(engine, name);
  if (!image) throw new Error(`the daemon has no ${name} after building it`);
  return image;
}

/** Removes every image that this proxy's self-tests have built, also those of a run that was killed. */
export async function removeTestImages(engine: Engine, owner: string): Promise<void> {
  const query = { all: '1', filters: JSON.stringify({ label: [`${LABEL}=${owner}`] }) };
  const list = (): Promise<{ Id: string }[]> => listImages(engine, query);
  // An image can't go before its child, but then goes with it. So only what is left at the end counts as a failure.
  let failure: unknown;
  for (const { Id } of await list())
    await engine
      .json({ method: 'DELETE', path: `/images/${Id}`, query: { force: '1' } })
      .catch((error: unknown) => (failure = error));
  if ((await list()).length > 0) throw failure;
}
