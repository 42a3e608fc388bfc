import { logFileIn } from '../definition.js';
import type { Program, Slot } from './manager.js';

const element = (value: string, tag = 'string'): string =>
  `<${tag}>${value.replace(/[&<>\r]/g, (mark) => `&#${mark.charCodeAt(0)};`)}</${tag}>`;

/** The texts inside the array or dictionary that a key has. */
function textsUnder(plist: string, key: string): string[] {
  const [, , inside = ''] = new RegExp(`<key>${key}</key>\\s*<(array|dict)>([^]*?)</\\1>`).exec(plist) ?? [];
  return [...inside.matchAll(/<(?:key|string)>([^<]*)</g)].map(([, text = '']) =>
    text.replace(/&#(\d+);/g, (_, code: string) => String.fromCharCode(Number(code))),
  );
}

export function renderPlist({ name, folder, stopSeconds }: Slot, { command, env }: Program): string {
  const variables = Object.entries(env).map(([key, value]) => element(key, 'key') + element(value));
  return `<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<plist version="1.0">
<dict>
  <key>Label</key>${element(name)}
  <key>ProgramArguments</key><array>${command.map((word) => element(word)).join('')}</array>
  <key>EnvironmentVariables</key><dict>${variables.join('')}</dict>
  <key>StandardOutPath</key>${element(logFileIn(folder))}
  <key>StandardErrorPath</key>${element(logFileIn(folder))}
  <key>RunAtLoad</key><true/>
  <key>KeepAlive</key><true/>
  <key>ExitTimeOut</key><integer>${stopSeconds}</integer>
  <key>ProcessType</key><string>Interactive</string>
</dict>
</plist>
`;
}

export function parsePlist(plist: string): Program {
  const texts = textsUnder(plist, 'EnvironmentVariables');
  const pairs = texts.flatMap((name, index) => (index % 2 ? [] : [[name, texts[index + 1] ?? ''] as const]));
  return { command: textsUnder(plist, 'ProgramArguments'), env: Object.fromEntries(pairs) };
}
