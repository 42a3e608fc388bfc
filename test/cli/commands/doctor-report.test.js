import '../../rig/isolate.js';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { parse } from 'yaml';
import { hideSecrets } from '../../../dist/cli/commands/doctor/secrets.js';
import { startDockerd } from '../../rig/dockerd.js';
import { startFaults } from '../../rig/faults.js';
import { ask, basic } from '../../rig/http.js';
import { file, folder } from '../../rig/processes.js';
import { holds } from '../../rig/properties.js';
import { startRegistry } from '../../rig/registry.js';
import { user } from '../service/user.js';

await t.test('a secret in every place that can hold one stays out of the report', async (t) => {
  const planted = [];
  const secret = (place) => (planted.push(`s3${place}Zq`), planted.at(-1));
  const encoded = (password) => basic({ username: 'u', password }).slice(6);
  const docker = await startDockerd(t, 'old', {
    env: { HTTPS_PROXY: `http://u:${secret('daemon')}@proxy.test:1` },
  });
  // This registry quotes the login that it was sent, as it came and decoded.
  const front = await startFaults(t, (await startRegistry(t)).url);
  front.fault = ({ url, headers: { authorization } }, response) => {
    if (!authorization) return response.writeHead(401, { 'www-authenticate': 'Basic realm="x"' }).end();
    if (url === '/v2/') return response.end('{}');
    const message = `no ${authorization}, which is ${Buffer.from(authorization.slice(6), 'base64')}`;
    response.writeHead(403).end(JSON.stringify({ errors: [{ code: 'DENIED', message }] }));
  };
  const from = (credentials) => ({ upstream: front.url, credentials });
  const registries = {
    'env.test': from({ username: 'u', passwordEnv: 'PLAIN_NAME' }),
    'file.test': from({ username: 'u', passwordFile: file(`${secret('file')}\n`) }),
    ...Object.fromEntries(
      ['auth', 'plain', 'podman', 'injected', 'helper', 'broken'].map((name) => [
        `${name}.test`,
        from('docker'),
      ]),
    ),
  };
  const home = folder({
    'autoregistry.yaml': JSON.stringify({
      registries,
      log: { level: 'debug' },
      upstreamProxy: { url: `http://u:${secret('settings')}@proxy.test:1`, noProxy: ['127.0.0.1'] },
    }),
    'config.json': JSON.stringify({
      auths: {
        'auth.test': { auth: encoded(secret('auth')) },
        'plain.test': { username: 'u', password: secret('plain') },
        'token.test': { identitytoken: secret('identity') },
      },
      credHelpers: { 'helper.test': 'good', 'broken.test': 'broken' },
    }),
    'auth.json': JSON.stringify({ auths: { 'podman.test': { auth: encoded(secret('podman')) } } }),
    'docker-credential-good': `#!/bin/sh\necho '{"Username":"u","Secret":"${secret('helper')}"}'`,
    'docker-credential-broken': `#!/bin/sh\necho ${secret('stdout')}; echo ${secret('stderr')} >&2; exit 1`,
  });
  const onlyInService = {
    PLAIN_NAME: secret('named'),
    AWS_SECRET_ACCESS_KEY: secret('aws'),
    AZURE_ANYTHING: secret('azure'),
    HTTP_PROXY: `u:${secret('variable')}@proxy.test:1`,
    REGISTRY_AUTH_FILE: join(home, 'auth.json'),
    DOCKER_AUTH_CONFIG: JSON.stringify({ auths: { 'injected.test': { auth: encoded(secret('injected')) } } }),
  };
  const env = {
    PATH: `${home}:${process.env.PATH}`,
    DOCKER_CONFIG: home,
    AUTOREGISTRY_CONFIG: join(home, 'autoregistry.yaml'),
    AUTOREGISTRY_DOCKER_HOST: docker.host,
  };
  const cli = await user(t, { env });
  t.match(await cli.with({ env: onlyInService })('up'), { code: 0 });
  const via = {
    via: cli.port,
    ca: await cli.get('/ca.crt'),
    login: { username: 'u', password: secret('proxy') },
  };
  for (const host of Object.keys(registries))
    await ask(`https://${host}/v2/app/manifests/1?token=${secret('query')}`, via);
  await ask('https://env.test/v2/app/manifests/1', {
    ...via,
    headers: { authorization: basic({ username: 'u', password: secret('client') }) },
  });
  await ask(`http://u:${secret('url')}@nowhere.test/?key=${secret('query')}`, via);
  t.match((await cli('logs')).stdout, /helper.test.*which is/);

  const shell = cli.with({ env: { GITHUB_TOKEN: secret('shell') } });
  const [text, json] = [
    (await shell('doctor', '--report')).output,
    (await shell('doctor', '--report', '--json')).output,
  ];
  const caKey = readFileSync(join(cli.dataDir, 'certs/ca.key'), 'utf8').split('\n')[2];
  const forms = [caKey, cli.home, ...planted.flatMap((one) => [one, encoded(one)])];
  t.same(
    forms.filter((form) => (text + json).includes(form)),
    [],
  );
  for (const report of [parse(text), JSON.parse(json)]) {
    t.match(report, {
      system: /^linux/,
      checks: [{ name: 'daemon', status: 'ok' }],
      services: [{ manager: 'detached', active: true, variables: { AWS_SECRET_ACCESS_KEY: 'set' } }],
      daemon: { ServerVersion: /^20/ },
    });
    t.match(report.log.join('\n'), /listening on[^]*auth.test.*\[hidden\]/);
  }
});

await t.test('a proxy that hangs still gives a report', async (t) => {
  const cli = await user(t);
  const { pid } = await cli.json('up');
  process.kill(pid, 'SIGSTOP');
  const report = await cli.json('doctor', '--report').finally(() => process.kill(pid, 'SIGCONT'));
  t.match(report, { checks: [{ status: 'fail', detail: /does not answer/ }], log: [/listening on/] });
});

await holds(
  t,
  'a known secret is hidden wherever it stands',
  [fc.string(), fc.stringMatching(/^S[!-~]{5,20}$/), fc.string()],
  (before, secret, after) => !hideSecrets(before + secret + after, [secret]).includes(secret),
);
