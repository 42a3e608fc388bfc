/**
 * Replaces control characters, so that text from a client or a pod can't start a new line or send escape codes to
 * the terminal.
 */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}\u2028\u2029]+/gu, ' ');
}

const COLOURS = { dim: 2, red: 31, green: 32, yellow: 33, cyan: 36 };

export function paint(colour: keyof typeof COLOURS, text: string): string {
  const { NO_COLOR, FORCE_COLOR, TERM } = process.env;
  const wanted = FORCE_COLOR ? FORCE_COLOR !== '0' : process.stdout.isTTY && TERM !== 'dumb';
  return wanted && !NO_COLOR ? `\x1b[${COLOURS[colour]}m${text}\x1b[0m` : text;
}
