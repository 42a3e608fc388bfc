import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { folder, run } from './processes.js';

const P256 = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256'];

/** A certificate from openssl, so that tests don't judge the product's certificates by its own code. */
export async function certificate({
  subject = '/CN=test',
  names = [],
  issuer,
  isCa = false,
  key = P256,
  days = 30,
} = {}) {
  const path = folder();
  const [certFile, keyFile] = [join(path, 'ca.crt'), join(path, 'ca.key')];
  const altNames = names.map((name) => `${isIP(name) ? 'IP' : 'DNS'}:${name}`).join();
  await run([
    ...[
      'openssl',
      'req',
      '-x509',
      '-utf8',
      '-nodes',
      '-days',
      String(days),
      ...key,
      '-subj',
      subject,
      '-keyout',
      keyFile,
      '-out',
      certFile,
    ],
    ...['-addext', `basicConstraints=critical,CA:${isCa}`],
    ...(altNames ? ['-addext', `subjectAltName=${altNames}`] : []),
    ...(issuer ? ['-CA', issuer.certFile, '-CAkey', issuer.keyFile] : []),
  ]);
  return {
    path,
    certFile,
    keyFile,
    cert: readFileSync(certFile, 'utf8'),
    key: readFileSync(keyFile, 'utf8'),
  };
}

let shared;

/** The CA of the tests' own servers, and one certificate for all of them. */
export function testPki() {
  return (shared ??= certificate({ subject: '/CN=test CA', isCa: true }).then(async (ca) => ({
    ca,
    server: await certificate({
      issuer: ca,
      names: ['localhost', '127.0.0.1', '127.0.0.2', '*.registry.test', '*.corp.test'],
    }),
  })));
}
