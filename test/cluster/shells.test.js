import '../rig/isolate.js';
import Docker from 'dockerode';
import fc from 'fast-check';
import t from 'tap';
import { ShellPool } from '../../dist/cluster/shell-pool.js';
import { startDockerd } from '../rig/dockerd.js';
import { SETS } from '../rig/engines.js';
import { waitFor } from '../rig/processes.js';
import { holds } from '../rig/properties.js';

const BUSYBOX = { steps: 'RUN ["/bin/busybox", "--install", "-s", "/bin"]' };

for (const set of SETS) {
  await t.test(`shells in a container of the ${set} daemon`, async (t) => {
    const docker = await startDockerd(t, set);
    await docker.build('node:1', 'node', { ...BUSYBOX, args: ['--network=host'] });
    await docker('run', '-d', '--name=node', '--network=none', 'node:1', 'sleep', '1000');
    const pool = new ShellPool(new Docker({ socketPath: docker.socket }).getContainer('node'));
    const sh = (script, ...args) => pool.run(['sh', '-c', script, 'sh', ...args]);
    // What an exec starts has no parent in the container.
    const isInShell = async () => (await sh('echo $PPID')).stdout !== '0\n';
    t.notOk(await isInShell(), 'the first command has an exec of its own');
    await waitFor('an open shell', isInShell);

    const awkward = fc.constantFrom(
      "'",
      '"',
      '\\',
      '\n',
      '$(id)',
      '`',
      ';',
      '*',
      '~',
      ' ',
      '=',
      'é',
      '\x7f',
      'a',
    );
    const word = fc.string({ unit: awkward });
    await holds(
      t,
      'words stay text, and the outputs stay apart',
      [word, word, fc.nat(255)],
      async (a, b, code) => {
        const outcome = await sh('printf %s "$1"; printf %s "$2" >&2; exit "$3"', a, b, String(code));
        return outcome.stdout === a && outcome.stderr === b && outcome.code === code;
      },
      100,
    );
    t.same(await sh('cat'), { code: 0, stdout: '', stderr: '' }, 'a command reads none of the input');
    const large = await Promise.all(
      [1, 2, 3, 4, 5].map((digit) => sh('yes "$1" | head -c 2000000', `${digit}`)),
    );
    t.ok(
      large.every(({ stdout }, index) => stdout === `${index + 1}\n`.repeat(1e6)),
      'large outputs at once',
    );

    await docker('pause', 'node');
    await t.rejects(sh('true'), /paused/, "a paused node gives Docker's own error");
    await docker('unpause', 'node');
    await waitFor('an open shell', isInShell);
    await t.rejects(sh('kill -9 $PPID'), /connection to the node ended/);
    await docker('restart', '-t', '0', 'node');
    t.equal((await sh('echo again')).stdout, 'again\n', 'after a restart');

    await waitFor('an open shell', isInShell);
    pool.close();
    await t.resolves(
      waitFor('the shells to end', async () => !/ sh$/m.test(await docker('exec', 'node', 'ps'))),
    );
  });
}
