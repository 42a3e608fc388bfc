import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import t from 'tap';
import { k3dCreate, namesOldK3s } from '../../../dist/cluster/wiring/create-commands.js';
import { pasteable } from '../../../dist/base/text/shell-quote.js';
import { holds } from '../../rig/properties.js';

t.test('on Windows the command is for PowerShell', async (t) => {
  const command = k3dCreate('dev', { port: 3128, caPath: "C:\\Users\\O'Neil\\ca.crt", secure: false });
  t.match(
    pasteable(command, 'win32'),
    "--volume 'C:\\Users\\O''Neil\\ca.crt:/etc/ssl/certs/autoregistry-ca.crt:ro@server:*;agent:*'",
  );

  t.throws(() => k3dCreate('dev', { port: 1, caPath: '/a:b/ca.crt' }), /has a colon/);
});

t.test('a k3s that reads no hosts.toml is known by its version', async (t) => {
  for (const text of [
    'k3s version v1.27.5-k3s1 (default)',
    '--image rancher/k3s:v1.25.16-k3s4 v1.31.5-k3s1',
    'v1.29.0+k3s1',
  ])
    t.ok(namesOldK3s(text), text);
  for (const text of ['k3d version v5.8.3\nk3s version v1.31.5-k3s1', 'v1.27.10-k3s2', 'rancher/k3s:latest'])
    t.notOk(namesOldK3s(text), text);
});

if (process.platform !== 'win32') {
  holds(
    t,
    'sh reads any pasted argument back as it was',
    [fc.array(fc.string(), { minLength: 1 })],
    (args) => {
      const printed = execFileSync('sh', ['-c', pasteable({ program: 'printf', args: ['%s\\n', ...args] })], {
        encoding: 'utf8',
      });
      assert.deepEqual(printed.split('\n').slice(0, -1), args);
    },
    50,
  );
}
