import { printable } from '../../base/text/terminal.js';

export interface Reporting {
  json?: boolean;
}

export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

export function warn(text: string): void {
  process.stderr.write(`autoregistry: ${printable(text)}\n`);
}

export function report(options: Reporting, value: unknown, asText: () => string): void {
  print(options.json ? JSON.stringify(value, undefined, 2) : asText());
}

export function table(rows: string[][]): string {
  const widthOf = (column: number): number =>
    rows.reduce((widest, row) => Math.max(widest, row[column]?.length ?? 0), 0);
  const widths = rows[0]?.map((_, column) => widthOf(column)) ?? [];
  return rows
    .map((row) =>
      row
        .map((cell, column) => printable(cell).padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    )
    .join('\n');
}
