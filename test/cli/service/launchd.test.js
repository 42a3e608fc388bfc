import '../../rig/isolate.js';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { file, folder, freePort } from '../../rig/processes.js';
import { user } from './user.js';

// macOS can't run here. The commands are told that they are on it, and this script answers as launchctl is documented
// and reported to.
const LAUNCHCTL = `#!${process.execPath}
const fs = require('node:fs');
const [verb, target, plist] = process.argv.slice(2);
const [pidFile, disabled] = ['pid', 'disabled'].map((name) => __dirname + '/' + name);
const fail = (code, text) => (console.error(text), process.exit(code));
const pid = fs.existsSync(pidFile) && Number(fs.readFileSync(pidFile));
const isLoaded = pid && (!fs.existsSync(__dirname + '/leaving') || fs.existsSync('/proc/' + pid));
if (verb === 'print' && target.split('/').length > 2 && !(isLoaded && target.endsWith('/autoregistry'))) fail(113, 'Could not find service');
if (verb === 'print-disabled') console.log('"autoregistry" => ' + (fs.existsSync(disabled) ? 'disabled' : 'enabled'));
if (verb === 'enable') fs.rmSync(disabled, { force: true });
if (verb === 'disable') fs.writeFileSync(disabled, '');
if (verb === 'bootout') fs.writeFileSync(__dirname + '/leaving', ''), fs.existsSync('/proc/' + pid) && process.kill(pid);
if (verb === 'bootstrap') {
  if (isLoaded || fs.existsSync(disabled)) fail(5, 'Bootstrap failed: 5: Input/output error');
  const texts = (tag) => [...fs.readFileSync(plist, 'utf8').split(tag)[1].matchAll(/<(?:key|string)>([^<]*)/g)].map(([, text]) => text.replace(/&#(\\d+);/g, (_, code) => String.fromCharCode(code)));
  const [[program, ...args], pairs] = [texts(/<\\/?array>/), texts(/<key>EnvironmentVariables<\\/key><dict>|<\\/dict>/)];
  const env = Object.fromEntries(pairs.flatMap((name, index) => (index % 2 ? [] : [[name, pairs[index + 1]]])));
  const child = require('node:child_process').spawn(program, args, { env, cwd: '/', detached: true, stdio: 'ignore' });
  fs.writeFileSync(pidFile, String(child.pid));
  fs.rmSync(__dirname + '/leaving', { force: true });
  child.unref();
}`;

const bin = folder({ launchctl: LAUNCHCTL });
const onMac = file("Object.defineProperty(process, 'platform', { value: 'darwin' });", 'mac.cjs');
const cli = await user(t, {
  node: [process.execPath, '--require', onMac],
  env: { PATH: `${bin}:${process.env.PATH}` },
});
const plist = join(cli.home, 'Library/LaunchAgents/autoregistry.plist');

await t.test('up switches a disabled login item on again', async (t) => {
  writeFileSync(join(bin, 'disabled'), '');
  t.match(await cli.json('up', '--registry', 'own.test'), { change: 'started', manager: 'launchd' });
  t.match(readFileSync(plist, 'utf8'), '<key>ExitTimeOut</key><integer>35</integer>');
  t.match(await cli.json('up', '--registry', 'own.test'), { change: 'running' });
});

await t.test('a failure brings the old agent back, and names a folder that needs consent', async (t) => {
  const before = readFileSync(plist, 'utf8');
  mkdirSync(join(cli.home, 'Documents'));
  writeFileSync(join(cli.home, 'Documents/file'), '');
  const flags = [
    '--listen',
    `127.0.0.1:${await freePort()}`,
    '--certs-dir',
    join(cli.home, 'Documents/file'),
  ];
  t.match(await cli('up', ...flags), {
    code: 1,
    stderr: /macOS may not let the service read .*Documents.*as it was before/,
  });
  t.equal(readFileSync(plist, 'utf8'), before);
  t.match(await cli.get('/api/status'), 'own.test');
});

await t.test('down waits for the agent to go', async (t) => {
  t.match(await cli('down'), { code: 0, stdout: /is down/ });
  t.same([await cli.answers(), existsSync(plist)], [false, false]);
});
