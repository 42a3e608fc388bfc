export interface Login {
  username: string;
  password: string;
}

/** A login; an OAuth refresh token, which Docker calls an identity token; or a bearer token to send as it is. */
export type Credentials = Login | { refreshToken: string } | { registryToken: string };

export type Challenge =
  { scheme: 'basic' } | { scheme: 'bearer'; realm: string; service?: string; scope?: string };

export function basicHeader({ username, password }: Login): string {
  return `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`;
}

/** Splits at the first colon: passwords may hold more. */
export function decodeLogin(base64: string): Login | undefined {
  const text = Buffer.from(base64, 'base64').toString();
  const colon = text.indexOf(':');
  return colon < 0 ? undefined : { username: text.slice(0, colon), password: text.slice(colon + 1) };
}

export function parseBasic(header: string | undefined): Login | undefined {
  const encoded = /^basic +(\S+)$/i.exec(header ?? '')?.[1];
  return encoded ? decodeLogin(encoded) : undefined;
}

/** Reads a WWW-Authenticate header. If it offers both Bearer and Basic, Bearer is chosen, as Docker does. */
export function parseChallenge(header: string | undefined): Challenge | undefined {
  const schemes = new Map<string, Map<string, string>>();
  let parameters = new Map<string, string>();
  const item = /([\w.~+-]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s,]*)))?/g;
  for (const [, name = '', quoted, bare] of (header ?? '').matchAll(item)) {
    const value = quoted?.replace(/\\(.)/g, '$1') ?? bare;
    if (value !== undefined) parameters.set(name.toLowerCase(), value);
    else schemes.set(name.toLowerCase(), (parameters = new Map<string, string>()));
  }
  const bearer = schemes.get('bearer');
  const realm = bearer?.get('realm');
  const scope = bearer?.get('scope');
  if (realm) return { scheme: 'bearer', realm, service: bearer?.get('service'), ...(scope && { scope }) };
  return schemes.has('basic') ? { scheme: 'basic' } : undefined;
}

export function scopeOf(path: string, actions = 'pull'): string {
  return `repository:${path}:${actions}`;
}
