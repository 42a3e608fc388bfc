import { randomUUID, sign, X509Certificate } from 'node:crypto';
import { createServer } from 'node:https';
import { text } from 'node:stream/consumers';
import { certificate, RSA, testPki } from './pki.js';
import { listen } from './processes.js';

const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');

/** A token service for docker-registry. Anyone may pull `public/*`; users may do anything but touch `denied/*`. */
export async function startTokenService(t, passwords) {
  const signer = await certificate({ isCa: true, key: RSA });
  const x5c = [new X509Certificate(signer.cert).raw.toString('base64')];
  const service = {
    requests: [],
    passwords: { ...passwords },
    refreshTokens: {},
    lifetime: 300,
    cert: signer.cert,
    certFile: signer.certFile,
  };

  async function answer(request, response) {
    const form =
      request.method === 'POST'
        ? new URLSearchParams(await text(request))
        : new URL(request.url, 'http://x').searchParams;
    const [name, ...rest] = Buffer.from(request.headers.authorization?.slice(6) ?? '', 'base64')
      .toString()
      .split(':');
    const username = form.get('username') ?? service.refreshTokens[form.get('refresh_token')] ?? name;
    const isRight = form.has('refresh_token')
      ? Boolean(username)
      : !username || service.passwords[username] === (form.get('password') ?? rest.join(':'));
    const scopes = form
      .getAll('scope')
      .flatMap((scope) => scope.split(' '))
      .filter(Boolean);
    service.requests.push({ username, scopes, method: request.method });
    if (!isRight || scopes.some((scope) => scope.includes(':denied/')))
      return response.writeHead(401).end('{}');
    const access = scopes.map((scope) => {
      const [type, name, actions] = scope.split(':');
      return {
        type,
        name,
        actions: actions
          .split(',')
          .filter((action) => username || (action === 'pull' && name.startsWith('public/'))),
      };
    });
    const now = Math.floor(Date.now() / 1000);
    const claims = {
      iss: 'test',
      aud: 'registry',
      sub: username,
      exp: now + service.lifetime,
      nbf: now - 10,
      iat: now,
      jti: randomUUID(),
      access,
    };
    const signed = `${encode({ typ: 'JWT', alg: 'RS256', x5c })}.${encode(claims)}`;
    const token = `${signed}.${sign('sha256', Buffer.from(signed), signer.key).toString('base64url')}`;
    response.end(
      JSON.stringify({
        [request.method === 'POST' ? 'access_token' : 'token']: token,
        expires_in: service.lifetime,
      }),
    );
  }

  service.handle = answer;
  service.realm = `https://127.0.0.1:${await listen(t, createServer((await testPki()).server, answer))}/token`;
  return service;
}
