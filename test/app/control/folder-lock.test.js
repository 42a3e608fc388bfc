import { existsSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { findHolder } from '../../../dist/app/control/folder-lock.js';
import { folder } from '../../rig/processes.js';

await t.test(
  'a socket that refuses is removed only once it is old, since its process may be about to listen',
  async (t) => {
    const dataDir = folder({ 'run/new.sock': '', 'run/old.sock': '' });
    utimesSync(join(dataDir, 'run/old.sock'), 0, 0);
    t.equal(await findHolder(dataDir), undefined);
    t.same(
      ['new', 'old'].map((name) => existsSync(join(dataDir, `run/${name}.sock`))),
      [true, false],
    );
  },
);
