export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && !error.message) return messageOf(error.errors[0]);
  return error instanceof Error ? error.message.trim() : String(error);
}

/** The `code` of a system or library error. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}

/**
 * Whether the process has run out of file descriptors or memory. Such an error says nothing about the file or host
 * that was asked for.
 */
export function isShortage(error: unknown): boolean {
  return ['EMFILE', 'ENFILE', 'ENOMEM'].includes(
    codeOf(error) ?? codeOf((error as Error | undefined)?.cause) ?? '',
  );
}

/** Gives undefined if `work` throws. It is for what can be done without, whatever the cause. */
export function orUndefined<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}

/** Wrong usage or settings: the command exits with 2. */
export class UsageError extends Error {}

/** A `catch` handler that puts what was being done before an error's message, and any advice after it. */
export const failWith =
  (what: string, advice?: string) =>
  (cause: unknown): never => {
    throw new Error(`${what}: ${messageOf(cause)}${advice ? `; ${advice}` : ''}`, { cause });
  };
