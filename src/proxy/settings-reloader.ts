import { EventEmitter } from 'node:events';
import { isShortage, messageOf } from '../async/failure.js';
import { ReadWriteLock } from '../async/read-write-lock.js';
import { UsageError } from '../config/errors.js';
import { loadSettings, type Settings } from '../config/settings.js';
import { versionOfAny } from '../config/text-file.js';
import type { Context } from '../status/context.js';

const LOOK_EVERY = 1000;

/** These shape what was opened at the start. */
const NEED_RESTART = [
  'listen',
  'dataDir',
  'certsDir',
  'tls',
  'docker.host',
  'store.registry',
  'store.credentials',
  'store.caFile',
  'log.format',
];

type Section = Record<string, unknown>;

function ownerOf(settings: Settings, key: string): [Section, string] {
  const [section = '', name] = key.split('.');
  const all = settings as unknown as Section;
  return name ? [all[section] as Section, name] : [all, section];
}

/** Reads the settings file again when it changes. Parts read the settings as they need them, so nothing is rebuilt. */
export class SettingsReloader extends EventEmitter<{ changed: [] }> {
  private readonly turns = new ReadWriteLock();
  private applied: string;
  private seen: string;

  constructor(
    private readonly context: Context,
    /** Throws if the new settings can't be used. */
    private readonly check: (next: Settings) => Promise<void>,
  ) {
    super();
    this.seen = this.applied = context.settings.source.version;
    const timer = setInterval(() => this.look(), LOOK_EVERY).unref();
    context.cleanup.add(() => clearInterval(timer));
  }

  /** An editor may save in several steps, so a file counts once it has stood still for a moment. */
  private look(): void {
    const version = versionOfAny(this.context.settings.source.candidates);
    if (version === this.applied) return;
    if (version === this.seen) this.reload().catch(() => undefined);
    else setTimeout(() => this.look(), 100).unref();
    this.seen = version;
  }

  /** Gives the keys that wait for a restart. A bad edit is thrown, and changes nothing. */
  reload(): Promise<string[]> {
    const { settings, notices, log } = this.context;
    return this.turns.exclusive(async () => {
      this.applied = versionOfAny(settings.source.candidates);
      try {
        const next = await loadSettings(settings.source.flags);
        // The defaults would open a gateway to everyone on the daemon's bridges.
        if (settings.file && !next.file) throw new UsageError(`${settings.file} is gone`);
        await this.check(next);
        const waiting = this.apply(next);
        notices.clear('bad settings');
        notices.clear('restart');
        log.info({ event: 'settings' }, `read the settings from ${settings.file}`);
        if (waiting.length > 0)
          notices.raise('restart', `the change of ${waiting.join(', ')} needs a restart of the proxy`);
        this.emit('changed');
        return waiting;
      } catch (error) {
        if (isShortage(error)) this.applied = '';
        notices.clear('bad settings');
        notices.raise('bad settings', `${messageOf(error)}; the settings from before still apply`);
        throw error;
      }
    });
  }

  private apply(next: Settings): string[] {
    const { settings, log } = this.context;
    const waiting = NEED_RESTART.filter((key) => {
      const [[ours, name], [theirs]] = [ownerOf(settings, key), ownerOf(next, key)];
      const differs = JSON.stringify(ours[name]) !== JSON.stringify(theirs[name]);
      theirs[name] = ours[name];
      return differs;
    });
    settings.registries.replaceWith(next.registries, next.docker.followBuilds);
    Object.assign(settings, next, { registries: settings.registries });
    log.level = settings.log.level;
    return waiting;
  }
}
