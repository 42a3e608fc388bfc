// What the tests of upstream's answers have it say.
import { basic } from '../../rig/http.js';
import { ALICE } from '../../rig/registry.js';

export const says = (status, type, body, headers) => (request, response) =>
  response.writeHead(status, { 'content-type': type, ...headers }).end(body);
export const refuses = (status, message, headers) =>
  says(status, 'application/json', JSON.stringify({ errors: [{ code: 'POLICY', message }] }), headers);
export const challenges = refuses(401, 'log in', { 'www-authenticate': 'Basic realm="up"' });

export const onlyForAlice = (request, response, pass) =>
  request.headers.authorization === basic(ALICE) ? pass() : challenges(request, response);

/** Answers one login with this status. Anyone else may read `public`, and ALICE all. */
export const rejecting = (login, status) => (request, response, pass) => {
  if (request.headers.authorization === basic(login)) return refuses(status, 'expired')(request, response);
  return request.url.includes('/public/') ? pass() : onlyForAlice(request, response, pass);
};
