import { createHmac, randomBytes } from 'node:crypto';
import { Worker } from 'node:worker_threads';
import { LRUCache } from 'lru-cache';
import { KeyedLock } from '../../base/async/keyed-lock.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import { isShortage, messageOf } from '../../base/errors.js';
import type { Login } from '../../base/oci/auth.js';
import { RegistryError } from '../../base/oci/errors.js';
import type { Log } from '../../base/status/log.js';
import { versionOf } from '../../base/text/text-file.js';
import { packageFile } from '../../package-files.js';
import { readHtpasswd } from './htpasswd.js';

const WRONG_LOGINS = 5;
const PER = 60_000;

/** `access.users`: checks each password once, in a worker, and limits guessing. */
export class Users {
  private hashes: Map<string, string>;
  private version?: string;
  private readonly salt = randomBytes(32);
  private readonly right = new LRUCache<string, true>({ max: 10_000 });
  /**
   * Wrong passwords are counted by address and user together, since behind a load balancer all clients have one
   * address.
   */
  private readonly guesses = new LRUCache<string, Set<string>>({ max: 10_000, ttl: PER });
  private readonly checks = new SingleFlight<boolean>();
  private readonly queues = new KeyedLock();
  private readonly answers: ((matches: boolean) => void)[] = [];
  private worker?: Worker;

  constructor(
    readonly path: string,
    private readonly log: Log,
  ) {
    this.version = versionOf(path);
    this.hashes = readHtpasswd(path);
  }

  private reloadIfChanged(): void {
    const version = versionOf(this.path);
    if (version === this.version) return;
    this.version = version;
    try {
      this.hashes = readHtpasswd(this.path);
      this.log.info({ event: 'users' }, `read ${this.hashes.size} users from ${this.path}`);
    } catch (error) {
      if (isShortage(error)) this.version = 'unread';
      this.log.error({ event: 'users-failure' }, `${messageOf(error)}; the users from before still apply`);
    }
  }

  has(username: string): boolean {
    this.reloadIfChanged();
    return this.hashes.has(username);
  }

  async verify({ username, password }: Login, address: string): Promise<boolean> {
    this.reloadIfChanged();
    const hash = this.hashes.get(username);
    const key = createHmac('sha256', this.salt)
      .update(JSON.stringify([username, password, hash]))
      .digest('hex');
    if (this.right.get(key)) return true;
    if (this.checks.has(key)) return this.checks.run(key, () => Promise.resolve(false));

    const guesser = `${address} ${hash ? username : ''}`;
    const guesses = this.guesses.get(guesser) ?? new Set();
    if (guesses.size >= WRONG_LOGINS) {
      throw new RegistryError(429, 'TOOMANYREQUESTS', 'too many wrong logins; try again in a minute', {
        'retry-after': '60',
      });
    }
    // Repeats of one wrong password count once, so that a client with an outdated password can't lock the user out.
    if (guesses.has(key)) return false;
    this.guesses.set(guesser, guesses.add(key));
    // An unknown name is checked against some user's hash, so that the time taken does not reveal which names exist.
    const [anyHash] = this.hashes.values();
    const compare = async (): Promise<boolean> =>
      anyHash !== undefined && (await this.compare(password, hash ?? anyHash)) && hash !== undefined;
    // Checks are queued by user and then by address, so a flood of wrong logins delays anyone else by only one
    // check.
    const inTurn = (): Promise<boolean> => this.queues.run(guesser, () => this.queues.run(address, compare));
    if (!(await this.checks.run(key, inTurn))) return false;
    guesses.delete(key);
    this.right.set(key, true);
    return true;
  }

  private compare(password: string, hash: string): Promise<boolean> {
    this.worker ??= new Worker(packageFile('proxy/access/bcrypt-worker.js'))
      .on('message', (matches: boolean) => this.answers.shift()?.(matches))
      .on('error', (error) => {
        this.log.error({ event: 'users-failure' }, `cannot check passwords: ${messageOf(error)}`);
        this.worker = undefined;
        for (const answer of this.answers.splice(0)) answer(false);
      });
    this.worker.postMessage({ password, hash });
    return new Promise((answer) => this.answers.push(answer));
  }

  async close(): Promise<void> {
    await this.worker?.terminate();
    for (const answer of this.answers.splice(0)) answer(false);
  }
}
