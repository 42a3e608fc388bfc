// The container's health check. It asks over the control socket, so it needs to know neither port nor TLS.
import { loadSettings } from '../dist/base/settings/settings.js';
import { remoteOperations } from '../dist/app/control/socket.js';
import { findHolder } from '../dist/app/control/folder-lock.js';

const socket = await findHolder((await loadSettings({})).dataDir);
const about = socket && (await remoteOperations(socket).about());
process.exit(about ? 0 : 1);
