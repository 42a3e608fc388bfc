import { randomBytes } from 'node:crypto';
import type { Duplex } from 'node:stream';
import type Docker from 'dockerode';
import { activeTimeoutSignal, within } from '../../base/async/deadline.js';
import { failWith } from '../../base/errors.js';
import { type Engine, statusOf } from '../daemon/engine-api.js';
import { inspect } from '../daemon/images/inspect.js';
import { pull } from '../daemon/transfers.js';

const LABEL = 'autoregistry.relay';

export interface StartedContainer {
  name: string;
  container: Docker.Container;
  attachment: Duplex;
  remove(): Promise<void>;
}

/** Gives true if it had to pull. */
export async function pullIfAbsent(engine: Engine, image: string): Promise<boolean> {
  if (await inspect(engine, image)) return false;
  // With no tag, the daemon would pull every one.
  const fromImage = /@|:[^/]*$/.test(image) ? image : `${image}:latest`;
  const transfer = { signal: activeTimeoutSignal(engine.timeouts.relayImagePull), progress: () => undefined };
  await pull(engine, fromImage, transfer).catch(failWith(`cannot pull ${image}`));
  return true;
}

function specification(image: string, owner: string, port: number): Docker.ContainerCreateOptions {
  const listen = `TCP4-LISTEN:${port},bind=127.0.0.1,reuseaddr,nodelay,backlog=64,fork,max-children=1`;
  return {
    // The name is new each time, so that an earlier relay which the daemon can't remove does not block this one.
    name: `autoregistry-relay-${owner}-${randomBytes(2).toString('hex')}`,
    Image: image,
    Entrypoint: ['socat'],
    Cmd: ['-b', '131072', '-t', '0', listen, 'STDIO'],
    Labels: { [LABEL]: owner },
    User: '65534:65534',
    OpenStdin: true,
    Healthcheck: { Test: ['NONE'] },
    HostConfig: {
      NetworkMode: 'host',
      AutoRemove: true,
      ReadonlyRootfs: true,
      CapDrop: ['ALL'],
      SecurityOpt: ['no-new-privileges'],
      // The container's output is the layers that the daemon pushes, which must not be written to a log.
      LogConfig: { Type: 'none', Config: {} },
    },
  };
}

/** Another proxy's relay does not count, or two would keep each other running. */
export async function othersRun(engine: Engine): Promise<boolean> {
  const running = await engine.json<{ Labels?: Record<string, string> | null }[]>({
    path: '/containers/json',
  });
  return running.some(({ Labels }) => Labels?.[LABEL] === undefined);
}

/** Removes this proxy's relays, such as one that a crash left. */
export async function sweepRelays({ docker, timeouts }: Engine, owner: string): Promise<void> {
  for (const { Id } of await docker.listContainers({
    all: true,
    filters: { label: [`${LABEL}=${owner}`] },
  })) {
    const container = docker.getContainer(Id);
    await container.remove({ force: true, v: true }).catch(async (error: unknown) => {
      // A conflict means that the daemon is removing it already. After any other failure, the next sweep tries again.
      if (statusOf(error) === 409)
        await within(timeouts.daemonAnswer, container.wait({ condition: 'removed' })).catch(() => undefined);
    });
  }
}

/**
 * Starts a container that runs socat on the daemon's own loopback. What the daemon sends there reaches us over
 * `docker attach`.
 */
export async function startContainer(
  engine: Engine,
  image: string,
  owner: string,
  port: number,
): Promise<StartedContainer> {
  await sweepRelays(engine, owner);
  const options = specification(image, owner, port);
  const container = await engine.docker.createContainer(options);
  let attachment: Duplex | undefined;
  const remove = async (): Promise<void> => {
    attachment?.destroy();
    await container.remove({ force: true, v: true }).catch(() => undefined);
  };
  try {
    attachment = await engine.upgrade(
      `/containers/${container.id}/attach?stream=1&stdin=1&stdout=1&stderr=1`,
    );
    attachment.on('error', () => undefined);
    await container.start();
    return { name: options.name!, container, attachment, remove };
  } catch (error) {
    await remove();
    throw error;
  }
}
