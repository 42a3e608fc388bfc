import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { activeTimeoutSignal } from '../../base/async/deadline.js';
import { lazy } from '../../base/async/lazy.js';
import { findProgram } from '../../base/os/programs.js';
import type { Timeouts } from '../../base/timeouts.js';
import { type Kubectl, KubectlApi } from './kubectl-api.js';

const crossSpawn = lazy<typeof import('cross-spawn')>('cross-spawn');

/** The API through the user's own kubectl, which knows their way to log in. It is always given the context, and never uses the current one. */
export function usersApi(context: string, kubeconfig: string | undefined, timeouts: Timeouts): KubectlApi {
  async function* start(input: string, args: string[], signal?: AbortSignal): AsyncGenerator<Buffer> {
    const program = findProgram('kubectl');
    if (!program) throw new Error("kubectl is not on the proxy's PATH; install it, and run: autoregistry up");
    const env = { ...process.env, ...(kubeconfig && { KUBECONFIG: kubeconfig }) };
    const child = crossSpawn().spawn(program, [`--context=${context}`, ...args], {
      env,
      signal,
      windowsHide: true,
    });
    let complaint = '';
    child.stderr.on('data', (chunk: Buffer) => (complaint = (complaint + chunk.toString()).slice(-2000)));
    child.stdin.on('error', () => undefined).end(input);
    const closed = once(child, 'close');
    closed.catch(() => undefined);
    try {
      yield* child.stdout;
      const [code] = (await closed) as [number | null];
      if (code !== 0) throw new Error(complaint.trim() || `kubectl exited with ${code}`);
    } catch (error) {
      if (!signal?.aborted) throw error;
    } finally {
      child.kill();
    }
  }
  const kubectl: Kubectl = {
    async run(input, args) {
      // A login plug-in may wait for a browser, which kubectl's own timeout does not cover.
      const signal = activeTimeoutSignal(3 * timeouts.apiRequest);
      const output = await buffer(start(input, args, signal));
      signal.throwIfAborted();
      return output.toString();
    },
    follow: (args, signal) => start('', args, signal),
  };
  return new KubectlApi(kubectl, timeouts);
}
