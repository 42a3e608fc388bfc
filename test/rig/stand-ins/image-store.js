// The images of the daemon's stand-in, kept by the rules of Docker's classic store.
import { EventEmitter } from 'node:events';
import { content } from '../images.js';

export class EngineError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** A name as Docker shows it: without `docker.io/library/`, and with a tag. */
const familiar = (name) =>
  name.replace(/^docker\.io\/(library\/)?/, '').replace(/(^|\/)[^/:@]+$/, '$&:latest');

export class ImageStore extends EventEmitter {
  /** By id: `config`, `layers`, and where they apply `parent` and `taggedAt`. */
  images = new Map();
  /** From `repository:tag` and `repository@digest` to an id. */
  names = new Map();
  /** The daemon forgets these when it stops. */
  events = [];

  find(name) {
    const image = this.images.get(this.names.get(familiar(name)) ?? name);
    if (!image) throw new EngineError(404, `No such image: ${name}`);
    return image;
  }

  namesOf({ id }, sign = '') {
    return [...this.names].flatMap(([name, named]) => (named === id && name.includes(sign) ? name : []));
  }

  tagsOf(image) {
    return this.namesOf(image).filter((name) => !name.includes('@'));
  }

  report(Action, ID, name = ID) {
    this.events.push({
      Type: 'image',
      Action,
      Actor: { ID, Attributes: { name } },
      timeNano: Date.now() * 1e6,
    });
    this.emit('event', this.events.at(-1));
  }

  add(config, layers, parent) {
    const id = config.digest;
    return this.images.get(id) ?? this.images.set(id, { id, config, layers, parent }).get(id);
  }

  create(layers, parent) {
    const rootfs = { type: 'layers', diff_ids: layers.map(({ diffId }) => diffId) };
    const config = { architecture: 'amd64', os: 'linux', created: new Date(), config: {}, rootfs };
    return this.add(content('application/vnd.oci.image.config.v1+json', config), layers, parent);
  }

  tag(source, name) {
    const image = Object.assign(this.find(source), { taggedAt: new Date() });
    this.names.set(familiar(name), image.id);
    this.report('tag', image.id, familiar(name));
  }

  /** A load gives a name with no event of its own. */
  load({ id }, name) {
    this.names.set(familiar(name), id);
    this.report('load', id);
  }

  /** Records that a registry has the image under this name and digest. */
  link({ id }, name, digest) {
    this.names.set(familiar(name), id).set(familiar(name).replace(/:[^:]+$/, `@${digest}`), id);
  }

  /** An image goes with its last name, unless it has a child. */
  remove(name) {
    const image = this.find(name);
    const inRepository = (other) =>
      other.replace(/(@.*|:[^:/]+)$/, '') === familiar(name).replace(/:[^:]+$/, '');
    this.names.delete(familiar(name));
    if (!this.tagsOf(image).some(inRepository))
      for (const other of this.namesOf(image, '@').filter(inRepository)) this.names.delete(other);
    if (name === image.id) for (const other of this.namesOf(image)) this.names.delete(other);
    this.report('untag', image.id);
    if (this.namesOf(image).length > 0 || [...this.images.values()].some(({ parent }) => parent === image.id))
      return;
    this.images.delete(image.id);
    this.report('delete', image.id);
  }

  inspect(name) {
    const image = this.find(name);
    const { created, os, architecture, rootfs } = JSON.parse(image.config.bytes);
    return {
      Id: image.id,
      Parent: image.parent ?? '',
      Created: created,
      Os: os,
      Architecture: architecture,
      RepoTags: this.tagsOf(image),
      RepoDigests: this.namesOf(image, '@'),
      Size: image.layers.reduce((sum, { bytes }) => sum + bytes.length, 0),
      RootFS: { Layers: rootfs.diff_ids },
      Metadata: { LastTagTime: image.taggedAt ?? '0001-01-01T00:00:00Z' },
    };
  }

  /** In a pattern, `*` stops at a slash. It may match a name with or without its tag. */
  list(patterns) {
    const expressions = patterns?.map(
      (glob) => new RegExp(`^${glob.replaceAll('.', '\\.').replaceAll('*', '[^/]*')}(:[^/]+)?$`),
    );
    const isWanted = (name) => expressions?.some((expression) => expression.test(name)) ?? true;
    return [...this.images.values()]
      .map((image) => ({ Id: image.id, RepoTags: this.tagsOf(image).filter(isWanted) }))
      .filter(({ RepoTags }) => !patterns || RepoTags.length > 0);
  }
}
