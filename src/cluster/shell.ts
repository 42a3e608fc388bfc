export interface Command {
  program: string;
  args: string[];
  env?: Record<string, string>;
  stdin?: string;
}

export function quote(text: string, platform: NodeJS.Platform = process.platform): string {
  if (/^[\w./:=-]+$/.test(text)) return text;
  return `'${text.replaceAll("'", platform === 'win32' ? "''" : "'\\''")}'`;
}

/** A command as it can be pasted into sh, or on Windows into PowerShell. */
export function pasteable(
  { program, args, env = {}, stdin }: Command,
  platform: NodeJS.Platform = process.platform,
): string {
  const windows = platform === 'win32';
  const words = [program, ...args].map((word) => quote(word, platform)).join(' ');
  const variables = Object.entries(env).map(([name, value]) =>
    windows ? `$env:${name}='${value.replaceAll("'", "''")}'; ` : `${name}=${quote(value, platform)} `,
  );
  const pipe = stdin === undefined ? '' : `${windows ? '' : "printf '%s' "}${quote(stdin, platform)} | `;
  return windows ? `${variables.join('')}${pipe}${words}` : `${pipe}${variables.join('')}${words}`;
}
