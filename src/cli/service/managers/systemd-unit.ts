import { orUndefined } from '../../../base/errors.js';
import type { Program, Slot } from './manager.js';

// Inside quotes, systemd reads every escape that JSON writes. It also reads `%` as the start of a specifier, and `$`
// in a command's arguments as that of a variable.

const quoted = (text: string): string => JSON.stringify(text).replaceAll('%', '%%');

function wordsOf(unit: string, key: string): string[] {
  const values = [...unit.matchAll(new RegExp(`^${key}=([^\\n]*)`, 'gm'))]
    .map(([, value]) => value)
    .join(' ');
  const unquoted = (word: string): string =>
    word.startsWith('"') ? (orUndefined(() => JSON.parse(word) as string) ?? word.slice(1, -1)) : word;
  return (values.match(/"(\\[^]|[^"\\])*"|\S+/g) ?? []).map((word) => unquoted(word).replaceAll('%%', '%'));
}

export function renderUnit({ stopSeconds }: Slot, { command, env }: Program): string {
  return `[Unit]
Description=autoregistry
StartLimitIntervalSec=0

[Service]
ExecStart=${command.map((word) => quoted(word.replaceAll('$', '$$$$'))).join(' ')}
${Object.entries(env)
  .map((pair) => `Environment=${quoted(pair.join('='))}`)
  .join('\n')}
Restart=always
RestartSec=2
# The proxy needs its ssh connections while it finishes its transfers.
KillMode=mixed
TimeoutStopSec=${stopSeconds}

[Install]
WantedBy=default.target
`;
}

export function parseUnit(unit: string): Program {
  const pairs = wordsOf(unit, 'Environment').map((pair) => pair.split(/=([^]*)/, 2) as [string, string]);
  return {
    command: wordsOf(unit, 'ExecStart').map((word) => word.replaceAll('$$', '$')),
    env: Object.fromEntries(pairs),
  };
}
