import t from 'tap';
import { DockerConfigFile } from '../../../dist/base/settings/docker-config.js';
import { daemonAddresses } from '../../../dist/docker/daemon/locate.js';
import { digestOf } from '../../rig/images.js';
import { folder } from '../../rig/processes.js';

const contextFile = (name, Host) => [
  `contexts/meta/${digestOf(name).slice(7)}/meta.json`,
  JSON.stringify({ Endpoints: { docker: { Host } } }),
];
const DOCKER_CONFIG = folder(
  Object.fromEntries([
    ['config.json', '{"currentContext":"colima"}'],
    contextFile('colima', 'unix:///colima.sock'),
    contextFile('remote', 'ssh://me@build'),
  ]),
);

function urls(setting, env, platform = 'linux') {
  const config = new DockerConfigFile({ DOCKER_CONFIG });
  return daemonAddresses(setting, { env, platform, home: '/home/me', config }).map(({ url }) => url);
}

t.test('the setting, DOCKER_HOST, DOCKER_CONTEXT and the current context come in that order', async (t) => {
  const env = { DOCKER_HOST: 'build:2375', DOCKER_CONTEXT: 'remote' };
  t.same(urls('/my.sock', env), ['unix:///my.sock']);
  t.same(urls(undefined, env), ['tcp://build:2375']);
  t.same(urls(undefined, { DOCKER_CONTEXT: 'remote' }), ['ssh://me@build']);
  t.same(urls(undefined, {}), ['unix:///colima.sock']);
  t.throws(() => urls(undefined, { DOCKER_CONTEXT: 'gone' }), /context "gone" does not exist/);
});

t.test('then the usual sockets, or on Windows the usual pipes', async (t) => {
  const env = { DOCKER_CONTEXT: 'default', XDG_RUNTIME_DIR: '/run/user/1' };
  const usual = urls(undefined, env, 'darwin');
  t.equal(usual[0], 'unix:///var/run/docker.sock');
  const others = ['.docker/run', '.colima/default', '.orbstack/run', '.rd'].map(
    (path) => `/home/me/${path}/docker.sock`,
  );
  for (const path of [...others, '/run/user/1/docker.sock', '/run/user/1/podman/podman.sock'])
    t.ok(usual.includes(`unix://${path}`), path);
  t.equal(urls(undefined, env, 'win32')[0], 'npipe:////./pipe/docker_engine');
});
