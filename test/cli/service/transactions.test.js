import '../../rig/isolate.js';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { findRunning } from '../../../dist/cli/service/holder.js';
import { folder, freePort } from '../../rig/processes.js';
import { seeded } from '../../rig/random.js';
import { systemdUser } from './user.js';

// Fails each step of a command in turn, under a real systemd. Afterwards the user must have just what they had before.

const random = seeded(process.env.SEED ?? 1);
const pick = (list) => list[Math.floor(random() * list.length)];

/** Passes calls on to the real systemctl, but for the one that the file `fault` names, by kind and number. */
const SYSTEMCTL = `#!/bin/sh
cd "\${0%/*}"
read -r kind number how <fault
[ "$2" = show ] && own=question || own=change
echo "$2" >>"$own"
[ "$own $(wc -l <"$own")" = "$kind $number" ] || exec /usr/bin/systemctl "$@"
echo "$2" >struck
[ "$how" = refused ] || /usr/bin/systemctl "$@" >/dev/null
[ "$how" != interrupted ] || kill -INT "$PPID"
echo 'injected fault' >&2
exit 1
`;

const bin = folder({ systemctl: SYSTEMCTL });
const cli = await systemdUser(t);
const faulty = cli.with({ env: { PATH: `${bin}:${process.env.PATH}` } });
const [OLD, NEW] = [await freePort(), await freePort()].map((port) => ['--listen', `127.0.0.1:${port}`]);
const OLD_FLAGS = [...OLD, '--registry', 'own.test'];

async function whatTheUserHas() {
  const { about } = (await findRunning(cli.dataDir)) ?? {};
  const service = join(cli.dataDir, 'service');
  return {
    unit: existsSync(cli.unit) && readFileSync(cli.unit, 'utf8'),
    systemd: await cli.systemctl(
      'show',
      '--property=ActiveState,UnitFileState,NeedDaemonReload',
      'autoregistry',
    ),
    proxy: about && {
      port: about.port,
      registries: about.registries,
      terminal: !about.inBackground && about.pid,
    },
    packages: existsSync(service) ? readdirSync(service).filter((name) => name.startsWith('package')) : [],
  };
}

async function failEachStep(t, words) {
  const before = await whatTheUserHas();
  const withFault = async (kind, number, how) => {
    for (const [name, text] of Object.entries({
      fault: `${kind} ${number} ${how}\n`,
      question: '',
      change: '',
      struck: '',
    }))
      writeFileSync(join(bin, name), text);
    const result = await faulty(...words);
    const step = readFileSync(join(bin, 'struck'), 'utf8').trim();
    if (!step) return result;
    const name = `${kind} ${number} (${step}) ${how}`;
    t.match(
      result,
      { code: 1, stderr: /(injected fault|interrupted).*(as it was before|nothing was changed)/ },
      name,
    );
    t.same(await whatTheUserHas(), before, `${name} changes nothing`);
  };
  // `doctor` asks some questions before it changes anything, and goes on if they fail.
  if (words[0] !== 'doctor') await withFault('question', 1 + Math.floor(random() * 4), 'refused');
  for (let number = 1; ; number++) {
    const result = await withFault('change', number, pick(['refused', 'done all the same', 'interrupted']));
    if (result)
      return t.ok(number > 1 && result.code === 0, `it succeeds after ${number - 1} steps: ${result.stderr}`);
  }
}

await t.test('up, with nothing before', (t) => failEachStep(t, ['up', ...OLD_FLAGS]));
await t.test('up, over a running service', (t) => failEachStep(t, ['up', ...NEW]));
await t.test('up, with a proxy that cannot start', async (t) => {
  const before = await whatTheUserHas();
  t.match(await cli('up', ...OLD, '--certs-dir', '/dev/null/certs'), {
    code: 1,
    stderr: /cannot keep the CA/,
  });
  t.same(await whatTheUserHas(), before);
});
await t.test('doctor --fix, with a stopped service', async (t) => {
  await cli.systemctl('stop', 'autoregistry');
  await failEachStep(t, ['doctor', '--fix']);
});
await t.test('up, over a service that is switched off', async (t) => {
  await cli.systemctl('disable', '--now', 'autoregistry');
  await failEachStep(t, ['up', ...OLD_FLAGS]);
});
await t.test('down', (t) => failEachStep(t, ['down']));
await t.test('up, over a proxy in a terminal', async (t) => {
  const terminal = cli.start('serve', ...OLD_FLAGS);
  await cli.comesUp(OLD[1].split(':')[1]);
  await failEachStep(t, ['up', ...NEW]);
  t.equal(await terminal.exited, 0);
});

await t.test('it says what it could not undo', async (t) => {
  const broken = folder({
    systemctl: '#!/bin/sh\n[ "$2" != start ] && exec /usr/bin/systemctl "$@"\necho broken >&2; exit 1',
  });
  const { unit } = await whatTheUserHas();
  t.match(await cli.with({ env: { PATH: `${broken}:${process.env.PATH}` } })('up', ...OLD), {
    code: 1,
    stderr: /broken; could not start the old service again: .*broken/,
  });
  t.match(await whatTheUserHas(), { unit });
});
