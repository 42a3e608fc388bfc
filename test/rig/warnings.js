// Any warning or error in a proxy's log fails its test, unless a test has named it.
import { isDeepStrictEqual } from 'node:util';
import { fullName } from './containerd.js';

/** Makes a test for objects. A field is given as its value, or as a regular expression for it. */
export const hasFields = (fields) => (object) =>
  Object.entries(fields).every(([name, value]) =>
    value instanceof RegExp ? value.test(object[name] ?? '') : isDeepStrictEqual(object[name], value),
  );

/** Makes a test for log lines. A pattern is an event's name, or some fields with `event` among them. */
export function lineMatcher(pattern) {
  const fields = typeof pattern === 'string' ? { event: pattern } : pattern;
  if (typeof fields.event !== 'string' || 'msg' in fields)
    throw new Error('a log line is named by its event and its fields, and not by its wording');
  return hasFields(fields);
}

/** A request that the proxy answered with this status. */
export const answered = (status, fields) => ({
  event: [401, 403, 407, 429].includes(status) ? 'refusal' : 'failure',
  status,
  ...fields,
});
export const notice = (kind) => ({ event: 'notice', kind });
/** A tag was served from this source, because the right one could not be asked or used. */
export const fallback = (source) => ({ event: 'fallback', source });

/** A tag on a node was changed. `action` is drop, pull or restore. */
export const refreshed = (image, action) => ({ event: 'refresh', image: fullName(image), action });

const expectations = [];

/** Lets proxies log these warnings and errors, from now until this test and its teardown have ended. */
export function expectWarnings(t, ...patterns) {
  const expectation = { matchers: patterns.map(lineMatcher), from: Date.now(), until: Infinity };
  expectations.push(expectation);
  t.on('end', () => (expectation.until = Date.now()));
}

export function unexpectedWarnings(lines) {
  const isExpected = (line, time = Date.parse(line.time)) =>
    expectations.some(
      ({ matchers, from, until }) =>
        from <= time && time <= until && matchers.some((matches) => matches(line)),
    );
  return lines.filter((line) => ['warn', 'error'].includes(line.level) && !isExpected(line));
}
