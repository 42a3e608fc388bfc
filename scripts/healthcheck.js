// The container's health check. It asks over the control socket, so it needs to know neither port nor TLS.
import { loadSettings } from '../dist/config/settings.js';
import { remoteOperations } from '../dist/proxy/control-socket.js';
import { findHolder } from '../dist/store/folder-lock.js';

const socket = await findHolder((await loadSettings({})).dataDir);
const about = socket && (await remoteOperations(socket).about());
process.exit(about ? 0 : 1);
