import { EventEmitter } from 'node:events';

/**
 * An emitter whose listeners can't fail each other, or the code that tells them. A listener's error is thrown again by
 * itself, as by Node's `EventTarget`, and the proxy logs it like any uncaught error.
 */
export class Emitter<Events extends Record<keyof Events, unknown[]>> extends EventEmitter<Events> {
  constructor() {
    super();
    this.setMaxListeners(0);
  }

  protected notify<Name extends keyof Events & string>(name: Name, ...values: Events[Name]): void {
    for (const listener of (this as EventEmitter).rawListeners(name)) {
      try {
        Reflect.apply(listener, this, values);
      } catch (error) {
        process.nextTick(() => {
          throw error;
        });
      }
    }
  }
}
