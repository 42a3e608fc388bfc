// The ways in which a kubeconfig leads to an API and logs in. team/gateway/kubernetes.test.js has a real API server.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer as createHttpServer } from 'node:http';
import { createServer } from 'node:https';
import { connect, createServer as createTcpServer } from 'node:net';
import { delimiter, dirname, join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { stringify } from 'yaml';
import { haveSameEffect, programsFor } from '../../../dist/cli/service/variables.js';
import { LoginFailed } from '../../../dist/cluster/kubernetes/api.js';
import { contextIn } from '../../../dist/cluster/kubernetes/kubeconfig.js';
import { NamedContext, proxyInVariables } from '../../../dist/cluster/kubernetes/named-context.js';
import { certificate, testPki } from '../../rig/pki.js';
import { file, folder, listen, programs } from '../../rig/processes.js';
import { holds } from '../../rig/properties.js';
import { testTimeouts } from '../../rig/timeouts.js';

const { ca, server: identity } = await testPki();
const alice = await certificate({ issuer: ca, subject: '/CN=alice' });
/** Tells what it was sent. It refuses tokens that begin with `bad`, and never ends a watch. */
function echo({ url, headers, socket }, response) {
  if (headers.authorization?.startsWith('Bearer bad')) return response.writeHead(401).end();
  if (url === '/watch') return response.write('open');
  response.end(
    JSON.stringify({
      url,
      ...headers,
      peer: socket.getPeerCertificate?.().subject?.CN,
      sni: socket.servername,
    }),
  );
}
const port = await listen(
  t,
  createServer({ ...identity, ca: ca.cert, requestCert: true, rejectUnauthorized: false }, echo),
);

const configOf = (user, cluster) => ({
  'current-context': 'production',
  contexts: [{ name: 'team', context: { cluster: 'c', user: 'u' } }],
  clusters: [
    {
      name: 'c',
      cluster: {
        server: `https://127.0.0.1:${port}`,
        'certificate-authority-data': btoa(ca.cert),
        ...cluster,
      },
    },
  ],
  users: [{ name: 'u', user }],
});
const named = (kubeconfig, timeouts) =>
  new NamedContext({ context: 'team', namespace: 'default', kubeconfig }, { ...testTimeouts, ...timeouts });
async function ask(context) {
  const api = context.connect();
  return JSON.parse(await api.get('/api').finally(() => api.close()));
}
const askWith = (...entries) => ask(named(file(stringify(configOf(...entries)))));

t.test('each kind of login reaches the server', async (t) => {
  t.match(await askWith({ token: 'secret' }), { authorization: 'Bearer secret', url: /^\/api$/ });
  t.match(await askWith({ username: 'a', password: 'b' }), { authorization: `Basic ${btoa('a:b')}` });
  t.match(
    await askWith({ 'client-certificate-data': btoa(alice.cert), 'client-key-data': btoa(alice.key) }),
    { peer: 'alice' },
  );
  t.match(await askWith({ token: 't', as: 'bob', 'as-groups': ['a', 'b'] }), {
    'impersonate-user': 'bob',
    'impersonate-group': 'a, b',
  });

  const user = { 'client-certificate': 'keys/crt', 'client-key': 'keys/key', tokenFile: 'token' };
  const home = folder({
    config: stringify(configOf(user)),
    'keys/crt': alice.cert,
    'keys/key': alice.key,
    token: 'one\r\n',
  });
  const api = named(join(home, 'config')).connect();
  t.teardown(() => api.close());
  t.match(
    JSON.parse(await api.get('/')),
    { peer: 'alice', authorization: /one$/ },
    "paths are the kubeconfig's",
  );
  writeFileSync(join(home, 'token'), 'two');
  t.match(JSON.parse(await api.get('/')), { authorization: 'Bearer two' });
});

t.test("the server's path and name count, and its certificate is checked", async (t) => {
  const server = `https://127.0.0.1:${port}/k8s/clusters/c-1/`;
  t.match(await askWith({}, { server, 'tls-server-name': 'api.corp.test' }), {
    url: '/k8s/clusters/c-1/api',
    sni: 'api.corp.test',
  });
  await t.rejects(askWith({}, { 'tls-server-name': 'other.test' }), /altnames/);
  await t.rejects(askWith({}, { 'certificate-authority-data': null }), /certificate/);
  await t.resolves(askWith({}, { 'certificate-authority-data': null, 'insecure-skip-tls-verify': true }));
  const plain = `http://127.0.0.1:${await listen(t, createHttpServer(echo))}`;
  t.equal(
    (await askWith({ token: 'secret' }, { server: plain })).authorization,
    undefined,
    'no login goes in the clear',
  );
});

t.test('a proxy-url may be HTTP, HTTPS or SOCKS, and resolves the name', async (t) => {
  const asked = [];
  const splice = (socket) => socket.pipe(connect(port, '127.0.0.1').on('error', () => {})).pipe(socket);
  function tunnel({ url, headers }, socket) {
    if (headers['proxy-authorization'] !== `Basic ${btoa('me:p@ss')}`)
      return socket.end('HTTP/1.1 407 Who\r\n\r\n');
    asked.push(url);
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    splice(socket);
  }
  const socks = createTcpServer((socket) =>
    socket.once('data', () => {
      socket.write(Buffer.from([5, 0]));
      socket.once('data', (request) => {
        asked.push(`${request.subarray(5, -2)}:${request.readUInt16BE(request.length - 2)}`);
        socket.write(Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]));
        splice(socket);
      });
    }),
  );
  const urls = [
    `http://me:p%40ss@127.0.0.1:${await listen(t, createHttpServer().on('connect', tunnel))}`,
    `https://me:p%40ss@127.0.0.1:${await listen(t, createServer(identity).on('connect', tunnel))}`,
    `socks5://127.0.0.1:${await listen(t, socks)}`,
  ];
  const through = (url) =>
    askWith({ token: 't' }, { server: 'https://api.corp.test:6443', 'proxy-url': url });
  for (const url of urls) t.match(await through(url), { host: 'api.corp.test:6443' }, url.split(':')[0]);
  t.same(asked, Array(3).fill('api.corp.test:6443'));
  await t.rejects(
    through(urls[0].replace('p%40ss', 'wrong')),
    /cannot use the proxy 127.0.0.1:\d+: it answered 407/,
  );
});

t.test('without a proxy-url, the variables count', async (t) => {
  const proxyWith = (env) => proxyInVariables(new URL('https://api.corp.test'), env)?.href;
  t.same(
    [
      { https_proxy: 'p:1' },
      { HTTPS_PROXY: 'socks5://p:2' },
      { HTTPS_PROXY: 'p:1', no_proxy: '.corp.test' },
      { HTTP_PROXY: 'p:1' },
    ].map(proxyWith),
    ['http://p:1/', 'socks5://p:2', undefined, undefined],
  );
});

t.test('`up` gives the service a PATH that leads to the plug-in', async (t) => {
  const kubeconfig = file(stringify(configOf({ exec: { apiVersion: 'v1', command: 'company-login' } })));
  const [installed, wanted] = [{ PATH: folder() }, { PATH: programs({ 'company-login': '' }) }];
  const isEnough = (connect) => haveSameEffect(installed, wanted, false, programsFor({ connect }));
  t.same([isEnough(undefined), isEnough({ context: 'team', kubeconfig })], [true, false]);
});

t.test('files are merged as kubectl does, however they were saved', async (t) => {
  const { users, ...rest } = configOf({ token: 'first' });
  const files = [
    join(folder(), 'missing'),
    file(Buffer.from(`\ufeff${stringify({ users }).replaceAll('\n', '\r\n')}`, 'utf16le')),
    file(''),
    file(JSON.stringify({ ...rest, users: configOf({ token: 'second' }).users })),
  ];
  t.match(await ask(named(files.join(delimiter))), { authorization: 'Bearer first' });
  t.throws(() => named(files[1]).connect(), /there is no context team in .*; it has none/);
  t.throws(() => named(file('users: [{token: hunter2')).connect(), {
    message: /^(?!.*hunter2).* is not YAML/s,
  });
  const flattened = { ...configOf({ tokenFile: '/etc/passwd' }), 'current-context': 'team' };
  t.throws(
    () => contextIn([{ text: JSON.stringify(flattened) }]),
    /not on this machine/,
    "a node's names no file here",
  );
});

/** A plug-in that gives the answers in turn, and then the last again. A text is a complaint, and null a wait. */
function withPlugin(answers, timeouts) {
  const runs = file('');
  const bin = programs({
    login: `const fs = require('fs'), answers = ${JSON.stringify(answers)};
      const status = answers[Math.min(fs.readFileSync(process.env.RUNS, 'utf8').split('\\n').length, answers.length) - 1];
      fs.appendFileSync(process.env.RUNS, process.env.KUBERNETES_EXEC_INFO + '\\n');
      if (status === null) setInterval(() => {}, 1000);
      else if (typeof status === 'string') console.error(status), process.exit(1);
      else console.log(JSON.stringify({ status }));`,
  });
  const exec = {
    apiVersion: 'client.authentication.k8s.io/v1',
    command: './login',
    provideClusterInfo: true,
    env: [{ name: 'RUNS', value: runs }],
  };
  writeFileSync(join(bin, 'config'), stringify(configOf({ exec })));
  const context = named(join(bin, 'config'), timeouts);
  return [context, () => readFileSync(runs, 'utf8').split('\n').slice(0, -1).map(JSON.parse)];
}
const askMany = (context) => Promise.allSettled(Array.from({ length: 9 }, () => ask(context)));

t.test(
  'a plug-in runs once for all requests, and again when its credential has expired or is refused',
  async (t) => {
    const [context, runs] = withPlugin([
      { token: 'old', expirationTimestamp: '2020-01-01T00:00:00Z' },
      { token: 'bad' },
      { clientCertificateData: alice.cert, clientKeyData: alice.key },
    ]);
    t.same(
      new Set((await askMany(context)).map(({ value }) => value.authorization)),
      new Set(['Bearer old']),
    );
    t.match(runs(), {
      length: 1,
      0: { kind: 'ExecCredential', spec: { interactive: false, cluster: { server: /^https/ } } },
    });
    for (let round = 0; round < 2; round++)
      t.same(
        [(await askMany(context)).map(({ value }) => value.peer), runs().length],
        [Array(9).fill('alice'), 3],
      );
  },
);

t.test('after a failure it runs only when asked, and the error is one line', async (t) => {
  for (const [answers, cause, count] of [
    [['nobody\nlogged in', { token: 'good' }], /login failed: nobody logged in/, 1],
    [[{}, { token: 'good' }], /gave no credential/, 1],
    [[{ token: 'bad1' }, { token: 'bad2' }, { token: 'good' }], /Kubernetes refuses it/, 2],
  ]) {
    const [context, runs] = withPlugin(answers);
    await askMany(context);
    const [{ reason }] = await askMany(context);
    t.match([reason instanceof LoginFailed, reason.message, runs().length], [true, cause, count]);
    t.match(reason.message, /^.*; to log in, run: kubectl --context team -n default get pods$/);
    context.retryLogin();
    t.match(await ask(context), { authorization: 'Bearer good' });
  }
  await t.rejects(ask(withPlugin([null], { helper: 200 })[0]), /did not end in 0.2 s/);
  const exec = { apiVersion: 'v1', command: 'no-such-login', installHint: 'brew\ninstall it' };
  await t.rejects(askWith({ exec }), /no-such-login is not on the proxy's PATH \(brew install it;/);
});

t.test('watches end with the login, and a new token in the kubeconfig is taken by itself', async (t) => {
  const token = file('good');
  const path = join(dirname(token), 'config');
  writeFileSync(path, stringify(configOf({ tokenFile: token })));
  const context = named(path);
  const api = context.connect();
  const watch = api.stream('/watch', new AbortController().signal);
  await watch.next();
  writeFileSync(token, 'bad');
  await Promise.all([
    t.rejects(watch.next(), /the login has expired/),
    t.rejects(api.get('/api'), /put a new one in your kubeconfig/),
  ]);
  writeFileSync(path, stringify(configOf({ token: 'new' })));
  t.match(await ask(context), { authorization: 'Bearer new' });
});

t.test("kubectl renews an auth-provider's token", async (t) => {
  const kubeconfig = file(
    stringify(configOf({ 'auth-provider': { name: 'oidc', config: { 'id-token': 'bad-old' } } })),
  );
  const kubectl = `const fs = require('fs'), path = process.env.KUBECONFIG;
    fs.writeFileSync(path, fs.readFileSync(path, 'utf8').replace('bad-old', 'renewed'));`;
  const { PATH } = process.env;
  t.teardown(() => void (process.env.PATH = PATH));
  process.env.PATH = programs({ kubectl }) + delimiter + PATH;
  t.match(await ask(named(kubeconfig)), { authorization: 'Bearer renewed' });
});

holds(
  t,
  'a kubeconfig is read whole, or refused with its path',
  [fc.string({ minLength: 1 }), fc.string({ minLength: 1 }), fc.oneof(fc.json(), fc.string())],
  (pem, token, other) => {
    const config = configOf({ token }, { 'certificate-authority-data': Buffer.from(pem).toString('base64') });
    for (const text of [stringify(config), JSON.stringify(config)]) {
      const { cluster, user } = contextIn([{ path: '/config', text }], 'team');
      assert.deepEqual([cluster.server.port, cluster.ca, user.token], [String(port), pem, token]);
    }
    assert.throws(() => contextIn([{ path: '/config', text: other }], 'team'), /\/config/);
  },
);
