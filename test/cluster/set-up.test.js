import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fc from 'fast-check';
import t from 'tap';
import { k3dCreate } from '../../dist/cluster/set-up.js';
import { pasteable } from '../../dist/cluster/shell.js';
import { holds } from '../rig/properties.js';

t.test('on Windows the command is for PowerShell', async (t) => {
  const command = k3dCreate('dev', { port: 3128, caPath: "C:\\Users\\O'Neil\\ca.crt", secure: false });
  t.match(
    pasteable(command, 'win32'),
    "--volume 'C:\\Users\\O''Neil\\ca.crt:/etc/ssl/certs/autoregistry-ca.crt:ro@server:*;agent:*'",
  );
  t.equal(
    pasteable({ program: 'kind', args: [], env: { A: 'b' }, stdin: '{}' }, 'win32'),
    "$env:A='b'; '{}' | kind",
  );
  t.throws(() => k3dCreate('dev', { port: 1, caPath: '/a:b/ca.crt' }), /has a colon/);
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
