import t from 'tap';
import { attachedNetworks } from '../../../dist/proxy/access/bridges.js';
import { isHostOnly, isLoopback, plainAddress } from '../../../dist/base/net/addresses.js';
import { hostMatcher } from '../../../dist/proxy/tunnel/destinations.js';

t.test('loopback, link-local and unspecified addresses are for local clients only', async (t) => {
  const closed = [
    '127.0.0.1',
    '127.9.9.9',
    '0.0.0.0',
    '::',
    '::1',
    '::ffff:127.0.0.1',
    '::ffff:7f00:1',
    '169.254.169.254',
    '::ffff:169.254.0.1',
    'fe80::1',
    'fd00:ec2::254',
  ];
  t.same(
    closed.filter((address) => !isHostOnly(address)),
    [],
  );
  t.same(['10.0.0.1', '172.17.0.1', '192.0.2.1', '2001:db8::1', '::ffff:10.0.0.1'].filter(isHostOnly), []);
});

t.test('clients of a dual-stack socket are judged by their IPv4 address', async (t) => {
  t.equal(plainAddress('::ffff:172.18.0.2'), '172.18.0.2');
  t.same(['127.0.0.2', '::1', '::ffff:127.0.0.1', '10.0.0.1', ''].map(isLoopback), [
    true,
    true,
    true,
    false,
    false,
  ]);
});

t.test("a daemon's subnet is admitted only if it is a bridge of this machine", async (t) => {
  const subnets = [{ Subnet: '172.18.0.0/16', Gateway: '172.18.0.1' }, { Subnet: '172.19.0.0/16' }];
  const admitted = (addresses, inContainer = false) =>
    attachedNetworks(subnets, addresses, inContainer).map(([address]) => String(address));
  t.same(admitted(['172.18.0.1', '172.19.0.1']), ['172.18.0.0', '172.19.0.0']);
  t.same(admitted(['192.168.1.5']), [], 'a daemon in a VM');
  t.same(admitted(['172.18.4.77']), [], 'a Wi-Fi network with the same numbers');
  t.same(admitted(['172.18.0.5'], true), ['172.18.0.0'], 'the proxy in a container');
});

t.test('tunnel patterns match host and port', async (t) => {
  const matches = hostMatcher(['*.corp.example:443', 'git.example', '10.*:{22,80}', '[::1]:8080']);
  const yes = [
    ['a.b.CORP.example', 443],
    ['git.example', 22],
    ['10.1.2.3', 80],
    ['::1', 8080],
  ];
  const no = [
    ['a.corp.example', 80],
    ['corp.example', 443],
    ['git.example.net', 22],
    ['10.1.2.3', 443],
  ];
  t.same(
    [...yes, ...no].map((target) => matches(...target)),
    [...yes.map(() => true), ...no.map(() => false)],
  );
  t.ok(hostMatcher(['**'])('any.example', 1));
  t.notOk(hostMatcher([])('any.example', 1));
});
