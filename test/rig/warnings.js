/** A warning may be logged a little after the test that caused it has ended. */
const LATE = 15_000;
/** On a busy machine, any of the proxy's short waits can run out, and a cluster or a link can be slow to come up. */
const SLOW_MACHINE =
  /no answer in \d+ s|does not answer in time|old builds: (Kubernetes|node )|do not reach .*(ECONNRE|broke|hang up)/;
const expectations = [{ patterns: [SLOW_MACHINE], from: 0, until: Infinity }];

/** Lets proxies log warnings and errors that match, during this test. Any other one fails the proxy's test. */
export function expectWarnings(t, ...patterns) {
  const expectation = { patterns, from: Date.now(), until: Infinity };
  expectations.push(expectation);
  t.teardown(() => void (expectation.until = Date.now() + LATE));
}

/** As `expectWarnings`, for the rest of the file. */
export function expectWarningsFromNow(...patterns) {
  expectations.push({ patterns, from: Date.now(), until: Infinity });
}

/** The messages of the warnings and errors among some log lines that no test expected. */
export function unexpectedWarnings(lines) {
  const isExpected = ({ msg, time }) =>
    expectations.some(
      ({ patterns, from, until }) =>
        from <= Date.parse(time) &&
        Date.parse(time) <= until &&
        patterns.some((pattern) => pattern.test(msg)),
    );
  const warnings = lines.filter(({ level }) => level === 'warn' || level === 'error');
  return [...new Set(warnings.filter((line) => !isExpected(line)).map(({ msg }) => msg))];
}
