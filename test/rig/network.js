import { appendFileSync } from 'node:fs';
import { run } from './processes.js';

let hosts = 0;

/** Another host: a network namespace on a link of its own to this one. */
export async function otherHost() {
  const index = ++hosts;
  const host = { netns: `host${index}`, address: `10.99.${index}.2`, gateway: `10.99.${index}.1` };
  const script = `
    ip netns add ${host.netns}
    ip link add link${index} type veth peer name eth0 netns ${host.netns}
    ip addr add ${host.gateway}/24 dev link${index} && ip link set link${index} up
    ip -n ${host.netns} addr add ${host.address}/24 dev eth0
    ip -n ${host.netns} link set eth0 up && ip -n ${host.netns} link set lo up`;
  await run(['sh', '-ec', script]);
  return host;
}

/** Makes names resolve, in this namespace only. */
export function addNames(address, ...names) {
  if (!process.env.RIG_ISOLATED) throw new Error('only an isolated test may change /etc/hosts');
  appendFileSync('/etc/hosts', `${address} ${names.join(' ')}\n`);
}
