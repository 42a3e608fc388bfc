import type { Service } from './definition.js';

/** systemd reads `%` as the start of a specifier everywhere, and C's escapes inside quotes. */
const unspecified = (text: string): string => text.replaceAll('%', '%%');
const quoted = (text: string): string =>
  `"${unspecified(text).replace(/["\\]/g, '\\$&').replaceAll('\n', '\\n').replaceAll('\r', '\\r')}"`;

export function systemdUnit({ command, env, folder, logFile }: Service): string {
  return `[Unit]
Description=autoregistry
StartLimitIntervalSec=0

[Service]
ExecStart=${command.map((word) => quoted(word.replaceAll('$', '$$$$'))).join(' ')}
WorkingDirectory=${unspecified(folder)}
${Object.entries(env)
  .map((pair) => `Environment=${quoted(pair.join('='))}`)
  .join('\n')}
StandardOutput=append:${unspecified(logFile)}
StandardError=inherit
Restart=always
RestartSec=2

[Install]
WantedBy=default.target
`;
}

const text = (value: string, tag = 'string'): string =>
  `<${tag}>${value.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`)}</${tag}>`;

export function launchdPlist({ name, command, env, folder, logFile }: Service): string {
  const variables = Object.entries(env).map(([key, value]) => text(key, 'key') + text(value));
  return `<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<plist version="1.0">
<dict>
  <key>Label</key>${text(name)}
  <key>ProgramArguments</key><array>${command.map((word) => text(word)).join('')}</array>
  <key>EnvironmentVariables</key><dict>${variables.join('')}</dict>
  <key>WorkingDirectory</key>${text(folder)}
  <key>StandardOutPath</key>${text(logFile)}
  <key>StandardErrorPath</key>${text(logFile)}
  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><true/>
  <key>ProcessType</key><string>Interactive</string>
</dict>
</plist>
`;
}
