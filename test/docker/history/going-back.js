// `history` and `undo` on a real daemon. Each build is pulled through the proxy, and then dropped by the daemon.
import { randomBytes } from 'node:crypto';
import { ACCEPT } from '../../rig/registry.js';

export const BASE = { files: { base: randomBytes(3e6) }, steps: 'COPY base /' };
export const pull = (proxy, name) => proxy.pull(name, { headers: { accept: ACCEPT } });

/** `docker` runs the daemon's CLI, and has `build` and `id`. */
export async function testGoingBack(t, docker, proxy, name = 'app:dev') {
  const operations = await proxy.operations();
  const runs = () => docker('run', '--rm', '--network=none', name);
  const [ids, configs] = [[], []];
  for (const mark of ['A', 'B', 'C']) {
    ids.push(
      await docker.build(name, mark, {
        ...BASE,
        args: ['--label', `org.opencontainers.image.revision=${mark}`],
      }),
    );
    configs.push((await pull(proxy, name)).config);
  }
  await docker('image', 'prune', '-f');
  const listed = await operations.history(name);
  t.match(listed, [
    { number: 3, id: ids[2], commit: 'C', current: true, kept: 'daemon', outcome: 'never deployed' },
    { number: 2, id: ids[1], commit: 'B', current: false, kept: 'store' },
    { number: 1, id: ids[0], commit: 'A', kept: 'store' },
  ]);
  t.same(
    listed.map(({ changed }) => Math.round(changed / 1e6)),
    [0, 0, 5],
    'only the first changed the base',
  );

  const undone = await operations.undo({ image: name });
  t.match(undone, { from: 3, to: 2, id: ids[1], source: 'store' });
  t.ok(undone.sent < 20_000, `${undone.sent} bytes were sent`);
  t.same([await docker.id(name), await runs(), (await pull(proxy, name)).config], [ids[1], 'B', configs[1]]);
  t.match(await operations.undo({ image: name }), { from: 2, to: 1, id: ids[0] });
  t.match(
    await operations.undo({ image: name, to: 3 }),
    { id: ids[2], source: 'daemon' },
    'the undone build is kept',
  );

  // With no image left, the daemon gets the base too.
  await docker('image', 'prune', '-af');
  t.match(await operations.history(name), Array(3).fill({ current: false, kept: 'store' }));
  t.ok((await operations.undo({ image: name })).sent > 3e6);
  t.same([await docker.id(name), await runs(), (await operations.history(name)).length], [ids[1], 'B', 3]);
}
