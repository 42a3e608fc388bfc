import { once } from 'node:events';
import { createServer, type IncomingMessage, request, type Server } from 'node:http';
import { json } from 'node:stream/consumers';
import { activeTimeoutSignal } from '../../base/async/deadline.js';
import { messageOf } from '../../base/errors.js';
import { jsonReply, writeReply } from '../../base/http/reply.js';
import type { Operations } from './operations.js';

/** Serves commands on the socket that locks the data folder. Only the folder's owner can connect to it. */
export function controlServer(operations: Promise<Operations>): Server {
  return createServer((incoming, response) => {
    const run = async (): Promise<unknown> => {
      const name = (incoming.url ?? '').slice(1) as keyof Operations;
      const { argument } = (await json(incoming)) as { argument: never };
      const all = await operations;
      if (!Object.hasOwn(all, name))
        throw new Error('the running autoregistry is another version; replace it with: autoregistry up');
      return all[name](argument);
    };
    void run().then(
      (result) => writeReply(response, jsonReply({ result })),
      (error: unknown) => writeReply(response, jsonReply({ error: messageOf(error) }, {}, 500)),
    );
  });
}

export function remoteOperations(socketPath: string): Operations {
  const call = async <T>(name: keyof Operations, argument?: unknown, patience?: number): Promise<T> => {
    const outgoing = request({
      socketPath,
      method: 'POST',
      path: `/${name}`,
      agent: false,
      signal: patience ? activeTimeoutSignal(patience) : undefined,
    });
    const [response] = (await once(outgoing.end(JSON.stringify({ argument })), 'response').catch(
      (cause: unknown) => {
        throw new Error(`the running autoregistry does not answer: ${messageOf(cause)}`, { cause });
      },
    )) as [IncomingMessage];
    const { result, error } = (await json(response)) as { result: T; error?: string };
    if (error) throw new Error(error);
    return result;
  };
  return {
    about: () => call('about', undefined, 10_000),
    why: (image) => call('why', image),
    images: () => call('images'),
    builds: () => call('builds'),
    prune: (what) => call('prune', what),
    pull: (what) => call('pull', what),
    remove: (image) => call('remove', image),
    checkStore: (verify) => call('checkStore', verify),
    reloadCa: () => call('reloadCa'),
    reloadSettings: () => call('reloadSettings'),
    awaitLink: () => call('awaitLink'),
    clusters: () => call('clusters'),
    glance: () => call('glance'),
    attach: (what) => call('attach', what),
    detach: (cluster) => call('detach', cluster),
    repairClusters: () => call('repairClusters'),
    rollout: (image) => call('rollout', image),
    planRollout: (image) => call('planRollout', image),
    stop: () => call('stop', undefined, 10_000),
    standBy: () => call('standBy', undefined, 10_000),
    checkSurroundings: (subjects) => call('checkSurroundings', subjects),
    selfTest: () => call('selfTest'),
    cancelSelfTest: () => call('cancelSelfTest'),
  };
}
