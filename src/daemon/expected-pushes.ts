import { randomBytes, timingSafeEqual } from 'node:crypto';
import type { Credentials, Login } from '../oci/auth.js';
import { digestOf } from '../oci/digest.js';
import type { Manifest } from '../oci/manifest.js';

/** Always the same, since Docker's classic store remembers by repository which layers it has pushed. */
export const DELIVERY_REPOSITORY = 'autoregistry-delivery';

export interface ExpectedPush {
  /** The daemon has asked us about this tag. */
  seen: boolean;
  manifest?: Manifest;
}

/** Where the daemon's pushes arrive. Only the holder of this process's secret may write there. */
export class ExpectedPushes {
  readonly login: Login = { username: 'autoregistry', password: randomBytes(32).toString('hex') };
  /** `127.0.0.1:PORT`, once the proxy listens on loopback. */
  host?: string;
  private readonly slots = new Map<string, ExpectedPush>();

  get expecting(): boolean {
    return this.slots.size > 0;
  }

  isSecret(credentials: Credentials | undefined): boolean {
    if (!credentials || !('password' in credentials)) return false;
    const hashed = (text: string): Buffer => Buffer.from(digestOf(text));
    return timingSafeEqual(hashed(credentials.password), hashed(this.login.password));
  }

  slot(tag: string): ExpectedPush | undefined {
    return this.slots.get(tag);
  }

  async expect(tag: string, work: () => Promise<unknown>): Promise<ExpectedPush> {
    const slot: ExpectedPush = { seen: false };
    this.slots.set(tag, slot);
    await work().finally(() => this.slots.delete(tag));
    return slot;
  }
}
