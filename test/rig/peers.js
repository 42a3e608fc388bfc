import { join } from 'node:path';
import { engines } from './engines.js';
import { accepts, file, folder, freePort, start, waitFor } from './processes.js';

async function serve(t, port, command) {
  const peer = start(command);
  t.teardown(() => peer.stop('SIGKILL'));
  await waitFor(
    () => `${command[0]}: ${peer.output}`,
    () => accepts(port, '127.0.0.1'),
  );
  return Object.assign(peer, { port, url: `http://127.0.0.1:${port}` });
}

export async function startTinyproxy(t, login) {
  const port = await freePort();
  const config = `Port ${port}\nListen 127.0.0.1\nLogLevel Connect\n${login ? `BasicAuth ${login.username} ${login.password}\n` : ''}`;
  return serve(t, port, ['tinyproxy', '-d', '-c', file(config)]);
}

export async function startSquid(t) {
  const port = await freePort();
  const share = join(engines, 'old/usr/share');
  const config = `http_port 127.0.0.1:${port}\nhttp_access allow all\ncache deny all\naccess_log none\ncache_log /dev/null\npid_filename none\npinger_enable off
visible_hostname squid.test\nmime_table /dev/null\nicon_directory /\nerror_directory ${share}/squid-langpack/en\nunlinkd_program /bin/true\nlogfile_daemon /bin/true\n`;
  return serve(t, port, ['squid', '-N', '-n', `rig${port}`, '-f', file(config)]);
}

/** `body(port)` gives the part of the configuration after `events`. One process, so that killing it ends it. */
export async function startNginx(t, body) {
  const port = await freePort();
  const home = folder({
    'nginx.conf': `daemon off; master_process off; pid nginx.pid; user root;\n${await body(port)}`,
  });
  return serve(t, port, ['nginx', '-e', 'stderr', '-p', home, '-c', 'nginx.conf']);
}

export const startBalancer = (t, ports) =>
  startNginx(
    t,
    (port) => `load_module ${engines}/old/usr/lib/nginx/modules/ngx_stream_module.so;\nevents {}
stream { upstream replicas { ${ports.map((replica) => `server 127.0.0.1:${replica};`).join(' ')} } server { listen 127.0.0.1:${port}; proxy_pass replicas; } }`,
  );
