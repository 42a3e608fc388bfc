// Who is admitted, by address alone. admission.test.js has real strangers, in network namespaces.
import t from 'tap';
import { AccessControl } from '../../../dist/proxy/access/access-control.js';
import { loadSettings } from '../../../dist/base/settings/settings.js';
import { file } from '../../rig/processes.js';

async function admitted(text, bridge) {
  const settings = await loadSettings({ config: file(text) }, {});
  const control = new AccessControl(settings, { contain: async (address) => address === bridge });
  const addresses = [
    '127.0.0.1',
    '::1',
    '::ffff:127.0.0.1',
    '203.0.113.7',
    '::ffff:203.0.113.7',
    '198.51.100.9',
    '2001:db8::1',
  ];
  const verdicts = await Promise.all(addresses.map((remoteAddress) => control.admits({ remoteAddress })));
  return addresses.filter((_, index) => verdicts[index]);
}
const LOCAL = ['127.0.0.1', '::1', '::ffff:127.0.0.1'];

await t.test("only this machine, the daemon's bridges and access.clients are admitted", async (t) => {
  t.same(await admitted(''), LOCAL);
  t.same(await admitted('', '198.51.100.9'), [...LOCAL, '198.51.100.9']);
  t.same(await admitted('access: { clients: [203.0.113.0/24] }'), [
    ...LOCAL,
    '203.0.113.7',
    '::ffff:203.0.113.7',
  ]);
});
