// A laptop whose link is just being opened is not away. A pull that took it for that would get its earlier build.
import { Socket } from 'node:net';
import t from 'tap';
import { Table } from '../../../dist/content/store/table.js';
import { Links } from '../../../dist/team/gateway/links.js';
import { gate } from '../../rig/processes.js';
import { testTimeouts } from '../../rig/timeouts.js';

/** Those of a gateway that started long ago. */
function linksOfOldGateway(t) {
  const rows = new Map();
  const records = {
    get: async ({ group }) => rows.get(group),
    put: async ({ group }, row) => rows.set(group, row),
  };
  const store = { catalog: { links: new Table(records, 'links', ({ user }) => [user, '']) } };
  const links = new Links({ store, timeouts: testTimeouts }, () => ({ instance: 'this run', urls: [] }));
  t.teardown(() => links.close());
  return { links: Object.assign(links, { startedAt: 0 }), rows };
}

const awaySince = (links) =>
  links.reach('alice', () => {}, false).catch(({ message }) => Date.parse(/since (\S+)/.exec(message)[1]));

await t.test('its time to come back begins now, also if its connection breaks just then', async (t) => {
  const [{ links }, began] = [linksOfOldGateway(t), Date.now()];
  const [socket, recorded, accepted] = [new Socket(), gate(), gate()];
  const opening = links.open({ user: 'alice', since: 1, socket, accept: () => (recorded.open(), accepted) });
  await recorded;
  t.ok((await awaySince(links)) >= began);
  socket.destroy();
  accepted.open();
  await opening;
  t.ok((await awaySince(links)) >= began);
});

await t.test('that of a link from before a restart began with the restart', async (t) => {
  const { links, rows } = linksOfOldGateway(t);
  rows.set('alice', {
    user: 'alice',
    id: 'link',
    since: 1,
    holder: { instance: 'an earlier run', urls: [] },
  });
  t.equal(await awaySince(links), 0);
});
