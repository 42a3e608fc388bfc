/** Replaces timers and `Date.now`, so that hours of back-off pass in milliseconds, in the same order each time. */
export function useVirtualClock() {
  const real = { setTimeout, clearTimeout, setInterval, clearInterval };
  const realNow = Date.now;
  const timers = new Set();
  let now = Date.UTC(2030, 0, 1);
  globalThis.setTimeout = (callback, delay = 0, ...args) => {
    const timer = { at: now + delay, fire: () => callback(...args), unref: () => timer };
    timers.add(timer);
    return timer;
  };
  globalThis.clearTimeout = (timer) => timers.delete(timer) || (timer?.fire ?? real.clearTimeout(timer));
  globalThis.setInterval = (callback, delay) => {
    const timer = setTimeout(() => {
      timers.add(Object.assign(timer, { at: now + delay }));
      callback();
    }, delay);
    return timer;
  };
  globalThis.clearInterval = globalThis.clearTimeout;
  Date.now = () => now;
  return {
    sleep: (delay) => new Promise((resolve) => setTimeout(resolve, delay)),
    async advance(milliseconds) {
      for (const end = now + milliseconds; ;) {
        await new Promise(setImmediate);
        let next;
        for (const timer of timers) if (timer.at <= end && timer.at < (next?.at ?? Infinity)) next = timer;
        now = next?.at ?? end;
        if (!next) return;
        timers.delete(next);
        next.fire();
      }
    },
    restore() {
      Object.assign(globalThis, real);
      Date.now = realNow;
    },
  };
}
