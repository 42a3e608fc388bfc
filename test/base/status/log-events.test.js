import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { root } from '../../rig/engines.js';

const read = (path) => readFileSync(join(root, path), 'utf8');

await t.test('docs/commands.md lists every event of the log, and no other', async (t) => {
  const table = /^## The log$[^]*?^## /m.exec(read('docs/commands.md'))[0];
  const listed = table
    .match(/^\| `[^|]*/gm)
    .slice(1)
    .flatMap((cell) => cell.match(/(?<=`)[a-z-]+(?=`)/g));
  t.same(
    listed.sort(),
    read('src/base/status/log-events.ts')
      .match(/(?<=\| ')[a-z-]+/g)
      .sort(),
  );
});
