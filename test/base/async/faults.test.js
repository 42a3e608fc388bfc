// A fault in one listener, or in one step of the shutdown, is reported and stops nothing else.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import t from 'tap';
import { Cleanup } from '../../../dist/base/async/cleanup.js';
import { root } from '../../rig/engines.js';
import { start, waitFor } from '../../rig/processes.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';

await t.test('every step of a shutdown runs, and each failure is named', async (t) => {
  const [cleanup, ran] = [new Cleanup(), []];
  cleanup.add(
    () => ran.push('unlock'),
    () => Promise.reject(new Error('the disk is gone')),
    () => ran.push('close the port'),
    () => assert.fail('a bug'),
  );
  await t.rejects(cleanup.run(), { message: 'the shutdown was not clean: a bug; the disk is gone' });
  t.same(ran, ['close the port', 'unlock']);
});

await t.test("a listener that throws is reported, and the daemon's events go on to all", async (t) => {
  const docker = await startDaemonStandIn(t);
  const from = (path) => JSON.stringify(pathToFileURL(join(root, 'dist', path)));
  // In a process of its own, since tap takes an uncaught error for a failure.
  const script = `
    import { daemonFor } from ${from('docker/daemon/daemon.js')};
    import { EventWatcher } from ${from('docker/daemon/event-watcher.js')};
    import { defaultTimeouts } from ${from('base/timeouts.js')};
    process.on('uncaughtException', (error) => console.log('reported', error.message));
    const watcher = new EventWatcher(daemonFor(process.argv[1], defaultTimeouts), { info() {}, warn() {} });
    watcher.on('connected', () => console.log('connected'));
    watcher.on('tagged', ({ reference }) => { throw new Error(reference); });
    watcher.on('tagged', ({ reference }) => console.log('heard', reference));
    watcher.run();`;
  const child = start([process.execPath, '--input-type=module', '-e', script, docker.host]);
  t.teardown(() => child.stop());
  await waitFor('a connection', () => child.stdout.includes('connected'));
  for (const tag of ['first', 'second']) {
    await docker.build(`app:${tag}`, tag);
    await waitFor(
      () => `${tag} in ${child.output}`,
      () => child.stdout.includes(`reported ${tag}`),
    );
  }
  t.equal(child.stdout, 'connected\nheard first\nreported first\nheard second\nreported second\n');
});
