import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import { answerGateway } from '../../dist/team/laptop/answer-gateway.js';
import { dialGateway } from '../../dist/team/laptop/dial.js';
import { defaultTimeouts } from '../../dist/base/timeouts.js';
import { startNode } from '../rig/containerd.js';
import { context, startDockerd } from '../rig/dockerd.js';
import { CLUSTER, DEV, startGateway, startLaptop } from '../rig/gateway.js';
import { ask, basic } from '../rig/http.js';
import { addNames } from '../rig/network.js';
import { testPki } from '../rig/pki.js';
import { file, sleep } from '../rig/processes.js';
import { CLI } from '../rig/proxy.js';
import { ALICE, htpasswd, startRegistry } from '../rig/registry.js';
import { startWire } from '../rig/wire.js';
import { ENGINES } from './edit-loop.js';
import { copyRealFiles, idleShare, statusOf } from './fixtures.js';
import { alternate, milliseconds, pick, reportRatio, reportValue } from './report.js';

/** 40 ms there and back. */
const ROUND_TRIP = 40;
const AS_USERS_RUN_IT = { log: { format: 'json' } };
const RELEASE = { command: CLI };

export async function editOverLink(t, set) {
  addNames('127.0.0.1', 'gw.corp.test', 'push.registry.test');
  const { ca } = await testPki();
  const gateway = await startGateway(
    t,
    {
      ...AS_USERS_RUN_IT,
      tls: true,
      access: { hostnames: ['gw.corp.test'] },
    },
    RELEASE,
  );
  const registry = await startRegistry(t, { tls: true, quiet: true });
  const [toGateway, toRegistry] = await Promise.all(
    [gateway, registry].map(({ port }) => startWire(t, port, { delay: ROUND_TRIP / 2 })),
  );
  const docker = await startDockerd(t, set, { env: { SSL_CERT_FILE: ca.certFile } });
  const laptop = await startLaptop(t, docker, { settings: AS_USERS_RUN_IT, ...RELEASE });
  await laptop.connect(`https://gw.corp.test:${toGateway.port}`, ALICE, '--ca-file', gateway.caFile);
  const url = `https://${CLUSTER.username}:${CLUSTER.password}@gw.corp.test:${gateway.port}`;
  const ours = await startNode(t, set, { proxy: { url, caFile: gateway.caFile } });
  const theirs = await startNode(t, set, { env: { SSL_CERT_FILE: ca.certFile } });

  const base = context('base', { steps: 'COPY files /files' });
  copyRealFiles(join(base, 'files'), 50e6);
  await docker('build', '-q', '-t', 'base:1', base);
  const top = context('');
  writeFileSync(join(top, 'Dockerfile'), 'FROM base:1\nCOPY mark program /\n');
  async function edit(name, wire, node, pulled, before) {
    const mark = randomUUID();
    writeFileSync(join(top, 'mark'), mark);
    writeFileSync(join(top, 'program'), randomBytes(200e3).toString('hex'));
    const sent = wire.bytes.up;
    await docker('build', '-q', '-t', name, top);
    const time = await milliseconds(async () => (await before?.(), node.pull(pulled)));
    assert.equal(await node.run(pulled), mark);
    return { time, bytes: (wire.bytes.up - sent) / 1000 };
  }
  const NAME = `${DEV}/alice/app:dev`;
  const [PUSHED, PULLED] = [toRegistry, registry].map(({ port }) => `push.registry.test:${port}/app:dev`);
  const { connected, pushed } = await alternate(
    11,
    {
      connected: () => edit(NAME, toGateway, ours, NAME),
      pushed: () => edit(PUSHED, toRegistry, theirs, PULLED, () => docker('push', PUSHED)),
    },
    { warmUp: 3 },
  );
  reportRatio(
    `An edit on a shared cluster, ${ENGINES[set]}`,
    pick(connected, 'time'),
    'push, then pull',
    pick(pushed, 'time'),
    'ms',
    { atMost: 0.7 },
  );
  reportRatio('Its bytes sent', pick(connected, 'bytes'), 'push', pick(pushed, 'bytes'), 'kB', {
    atMost: 1.1,
  });

  const request = {
    method: 'HEAD',
    ca: gateway.ca,
    headers: { authorization: basic(CLUSTER), accept: '*/*' },
  };
  const timed = (path) => () =>
    milliseconds(async () =>
      assert.equal((await ask(`https://gw.corp.test:${gateway.port}${path}`, request)).status, 200),
    );
  const times = await alternate(21, {
    tag: timed(`/v2/alice/app/manifests/dev?ns=${DEV}`),
    ping: timed('/healthz'),
  });
  reportValue(
    'An unchanged tag, in round trips to the laptop',
    times.tag.map((time, index) => (time - times.ping[index]) / ROUND_TRIP),
    'trips',
    { atMost: 1.9 },
  );
}

/** The laptops are the real client and its HTTP/2 end, all in this process, with no daemon behind them. */
export async function idleLaptops(t) {
  const logins = Array.from({ length: 500 }, (_, index) => ({
    username: `user${index}`,
    password: 'secret',
  }));
  const gateway = await startGateway(
    t,
    {
      ...AS_USERS_RUN_IT,
      tls: true,
      access: { users: file(htpasswd(logins)) },
    },
    RELEASE,
  );
  const trust = createSecureContext({ ca: gateway.ca });
  await sleep(2000);
  const before = statusOf(gateway, 'VmRSS');
  const outbox = { takeNews: () => new Promise(() => {}) };
  const sessions = [];
  for (const { username, password } of logins) {
    const route = {
      url: new URL(`https://${username}@localhost:${gateway.port}`),
      timeouts: defaultTimeouts,
      proxyRules: { noProxy: [] },
      trust,
    };
    sessions.push(
      answerGateway(await dialGateway(route, password, 1, AbortSignal.timeout(10_000)), {
        outbox,
        timeouts: defaultTimeouts,
      }),
    );
  }
  t.teardown(() => sessions.forEach((session) => session.destroy()));
  await sleep(10_000);
  reportValue('CPU of a gateway with 500 idle laptops', [await idleShare(gateway)], '% of a core', {
    atMost: 5,
  });
  reportValue('Its memory, more than with none', [statusOf(gateway, 'VmRSS') - before], 'MB', {
    atMost: 200,
  });
  assert.ok(sessions.every(({ isOpen }) => isOpen));
}
