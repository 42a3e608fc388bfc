import type * as z from 'zod';
import { editDistance } from '../text/edit-distance.js';
import { jsonSchema } from './schema.js';

type Issue = z.core.$ZodIssue;
type Schema = z.core.JSONSchema.BaseSchema;

export interface Problem {
  path: string[];
  message: string;
}

function keysAt(schema: Schema, [step, ...rest]: string[]): string[] {
  if (schema.anyOf) return schema.anyOf.flatMap((option) => keysAt(option, step ? [step, ...rest] : []));
  if (step === undefined) return Object.keys(schema.properties ?? {});
  const child = schema.properties?.[step] ?? schema.additionalProperties;
  return typeof child === 'object' ? keysAt(child, rest) : [];
}

function nearestKey(key: string, path: string[]): string | undefined {
  const distance = (known: string): number => editDistance(key.toLowerCase(), known.toLowerCase());
  return keysAt(jsonSchema(), path).sort((a, b) => distance(a) - distance(b))[0];
}

/** True where an option of a union failed only because the value is of another shape. */
function isOtherShape(issue: Issue): boolean {
  if (issue.path.length > 0) return false;
  if (issue.code === 'invalid_union') return issue.errors.flat().every(isOtherShape);
  return issue.code === 'invalid_type' || issue.code === 'invalid_value';
}

/** A union of text and number stands for one kind of value, such as a size, and has a message of its own. */
const wantsScalar = (issue: Issue): boolean =>
  issue.code === 'invalid_type' && issue.path.length === 0 && ['string', 'number'].includes(issue.expected);

/** Picks the most useful of the schema's complaints about a settings file, and words it for the user. */
export function explain(issues: Issue[], parent: string[] = []): Problem {
  // A misspelt key also makes the right one look missing, so it goes first.
  const issue = issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0]!;
  const path = [...parent, ...issue.path.map(String)];
  if (issue.code === 'unrecognized_keys') {
    const key = issue.keys[0] ?? '';
    return { path: [...path, key], message: `unknown key; did you mean "${nearestKey(key, path)}"?` };
  }
  if (issue.code === 'invalid_key') return explain(issue.issues, path);
  if (issue.code === 'invalid_union' && !issue.errors.flat().every(wantsScalar)) {
    return explain(issue.errors.find((option) => !option.every(isOtherShape)) ?? issue.errors[0]!, path);
  }
  return { path, message: issue.message.replace(/^Invalid \w+: /, '') };
}
