import { once } from 'node:events';
import { createServer, type IncomingMessage, request, type Server } from 'node:http';
import { json } from 'node:stream/consumers';
import { activeTimeoutSignal } from '../../base/async/deadline.js';
import { failWith, messageOf } from '../../base/errors.js';
import { jsonReply, writeReply } from '../../base/http/reply.js';
import type { Operations } from './operations.js';

/** The operations that a healthy proxy answers at once. */
const PROMPT: (keyof Operations)[] = ['about', 'stop', 'standBy'];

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
  const call = async (name: keyof Operations, argument?: unknown): Promise<unknown> => {
    const outgoing = request({
      socketPath,
      method: 'POST',
      path: `/${name}`,
      agent: false,
      signal: PROMPT.includes(name) ? activeTimeoutSignal(10_000) : undefined,
    });
    const [response] = (await once(outgoing.end(JSON.stringify({ argument })), 'response').catch(
      failWith('the running autoregistry does not answer'),
    )) as [IncomingMessage];
    const { result, error } = (await json(response)) as { result: unknown; error?: string };
    if (error) throw new Error(error);
    return result;
  };
  // Each property is an operation, but for `then`, which `await` looks for.
  return new Proxy({} as Operations, {
    get: (_, name: keyof Operations | 'then') =>
      name === 'then' ? undefined : (argument?: unknown) => call(name, argument),
  });
}
