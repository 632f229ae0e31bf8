import { execFile } from 'node:child_process';
import { request as forward } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { inspect, promisify } from 'node:util';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { proxyFor } from '../../dist/src/hub/proxy.js';
import { resolveSource } from '../../dist/src/load/source.js';
import { failure, folderWith } from '../text/helpers.js';
import { loopbackCertificate } from './certificate.js';
import { listen, mockHub, REPO } from './mock-hub.js';

const FILES = { 'config.json': '{}', 'model.safetensors': 'weights' };
const PASSWORD = 's3cr@t/x';
const LOGIN = `Basic ${btoa(`me:${PASSWORD}`)}`;
const withLogin = (url, password = PASSWORD) => url.replace('//', `//me:${encodeURIComponent(password)}@`);
const rejection = (source = REPO) => resolveSource(source).then(expect.unreachable, (error) => error);

/** A proxy on loopback that demands the login, forwards HTTP and tunnels the rest. */
async function mockProxy() {
  const seen = [];
  const admits = ({ method, url, headers }) =>
    seen.push(`${method} ${url}`) && headers['proxy-authorization'] === LOGIN;
  const relay = (request, response) => {
    if (!admits(request)) return response.writeHead(407).end();
    const { 'proxy-authorization': _, ...headers } = request.headers;
    const answer = (upstream) => upstream.pipe(response.writeHead(upstream.statusCode, upstream.headers));
    request.pipe(forward(request.url, { method: request.method, headers }, answer));
  };
  const tunnel = (request, client) => {
    if (!admits(request)) return client.end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n');
    const server = connect(Number(request.url.split(':')[1]), '127.0.0.1', () => {
      client.write('HTTP/1.1 200 OK\r\n\r\n');
      client.pipe(server).pipe(client);
    });
    for (const socket of [client, server]) socket.on('error', () => {});
  };
  return { seen, url: await listen(relay, { tunnel }) };
}

function collectWarnings() {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.map(([message]) => message);
}

describe('a proxy', () => {
  test('in HTTPS_PROXY tunnels every request, to the hub and to its storage', async () => {
    const tls = loopbackCertificate();
    const [hub, proxy] = [await mockHub(FILES, { tls }), await mockProxy()];
    const env = {
      ...process.env,
      HTTPS_PROXY: withLogin(proxy.url),
      NODE_EXTRA_CA_CERTS: join(folderWith({ 'ca.pem': tls.cert }), 'ca.pem'),
    };
    const script = `require('./dist/src/load/source.js').resolveSource('${REPO}')`;
    const node = process.env.TOKENLOOM_NODE ?? process.execPath;
    expect((await promisify(execFile)(node, ['-e', script], { env })).stderr).toBe('');
    expect(hub.fetched()).toEqual(Object.keys(FILES));
    expect(new Set(proxy.seen)).toEqual(new Set([hub.url, hub.storage].map((url) => `CONNECT ${new URL(url).host}`)));
    expect(hub.requests.filter(({ headers }) => headers['proxy-authorization'])).toEqual([]);
  });

  test('in http_proxy forwards plain requests, but for those that NO_PROXY names', async () => {
    const [hub, proxy] = [await mockHub(FILES), await mockProxy()];
    vi.stubEnv('http_proxy', withLogin(proxy.url).replace('http://', '')).stubEnv('NO_PROXY', new URL(hub.url).host);
    await resolveSource(REPO);
    expect(proxy.seen).toEqual([`GET ${hub.storage}/${REPO}/resolve/${hub.commit}/model.safetensors`]);
  });

  test.each([
    ['HTTP_PROXY', undefined],
    ['HTTPS_PROXY', loopbackCertificate()],
  ])('in %s that refuses the password is asked once, and named without it', async (variable, tls) => {
    await mockHub(FILES, { tls });
    const proxy = await mockProxy();
    vi.stubEnv(variable, withLogin(proxy.url, 'wrong-secret'));
    const error = await rejection();
    expect(error).toEqual(failure('DOWNLOAD_FAILED', new RegExp(`proxy 127.*407.*password in ${variable}`)));
    expect(inspect(error)).not.toContain('wrong-secret');
    expect(proxy.seen).toHaveLength(1);
  });

  test('of another kind is refused, and not passed by', async () => {
    const hub = await mockHub(FILES);
    vi.stubEnv('ALL_PROXY', 'socks5://me:secret@127.0.0.1:1');
    expect(await rejection()).toEqual(failure('INVALID_ARGUMENT', /^ALL_PROXY must.*'socks5:\/\/\*\*\*@127/));
    expect(hub.requests).toEqual([]);
  });

  // No request is made here.
  test.each([
    ['*', 'hub.corp.test', true],
    ['other.test, CORP.test', 'hub.corp.test', true],
    ['corp.test', 'corp.test', true],
    ['corp.test', 'notcorp.test', false],
    ['.corp.test', 'hub.corp.test', true],
    ['.corp.test', 'corp.test', false],
    ['*.corp.test', 'hub.corp.test', true],
    ['corp.test:443', 'corp.test', true],
    ['corp.test:8443', 'corp.test', false],
    ['http://corp.test', 'corp.test', false],
    ['127.0.0.0/8', '127.0.0.2', true],
    ['127.0.0.1', '127.0.0.2', false],
    ['::1', '[::1]:8443', true],
    ['', 'corp.test.', false],
  ])('NO_PROXY=%s and %s: direct is %s', async (exempt, host, isDirect) => {
    await mockHub({});
    vi.stubEnv('HTTPS_PROXY', 'http://127.0.0.1:1').stubEnv('no_proxy', exempt);
    expect(proxyFor(new URL(`https://${host}/`))?.url).toBe(isDirect ? undefined : 'http://127.0.0.1:1');
  });
});

test('an unknown certificate brings the advice that fits', async () => {
  await mockHub(FILES, { tls: loopbackCertificate() });
  expect(await rejection()).toEqual(failure('DOWNLOAD_FAILED', /certificate.*NODE_EXTRA_CA_CERTS/));
});

describe('a login in HF_ENDPOINT', () => {
  test('goes to the hub alone, also from a pasted address', async () => {
    const hub = await mockHub(FILES);
    vi.stubEnv('HF_ENDPOINT', withLogin(hub.url)).stubEnv('HF_TOKEN', 'hf_test');
    await resolveSource(`${withLogin(hub.url)}/${REPO}`);
    const sent = new Set(hub.requests.map(({ host, headers }) => `${host}: ${headers.authorization}`));
    expect(sent).toEqual(new Set([`hub: ${LOGIN}`, 'storage: undefined']));
  });

  test.each([
    [[401, { 'www-authenticate': 'Basic realm="x"' }], /password in HF_ENDPOINT/],
    [[403, { 'x-error-code': 'GatedRepo' }], /accept its terms at http:\/\/127/],
    [[400, { 'x-error-message': `not ${LOGIN}` }], /not Basic \*\*\*/],
  ])('stays out of the message for %j', async (head, message) => {
    const hub = await mockHub(FILES);
    vi.stubEnv('HF_ENDPOINT', withLogin(hub.url));
    hub.fault = (_, response) => response.writeHead(...head).end();
    const error = await rejection();
    expect(error).toEqual(failure('DOWNLOAD_FAILED', message));
    expect(inspect(error)).not.toContain('s3cr');
  });

  test.each(['me:s3cr@127.0.0.1', 'http://me:s3cr/t@127.0.0.1', 'http://127.0.0.1:1/s3cr@127.0.0.1'])(
    'is not shown when %s is refused',
    async (endpoint) => {
      await mockHub(FILES);
      vi.stubEnv('HF_ENDPOINT', endpoint);
      expect(await rejection()).toEqual(failure('INVALID_ARGUMENT', /^HF_ENDPOINT must(?!.*s3cr)/));
    },
  );

  test('nor is one in an address that is not the hub', async () => {
    await mockHub(FILES);
    const error = await rejection('http://me:s3cr@127.0.0.1:1/m.gguf?signature=s3cr');
    expect(error).toEqual(failure('UNSUPPORTED', /^(?!.*s3cr).*not on the/));
  });
});

describe('a rate limit', () => {
  test('is waited out, with one warning for all downloads', async () => {
    const hub = await mockHub({ ...FILES, 'tokenizer.json': '{}', 'generation_config.json': '{"a":1}' });
    const warnings = collectWarnings();
    let liftedAt: number;
    hub.fault = ({ kind }, response) => {
      if (kind === 'resolve') liftedAt ??= Date.now() + 1900;
      return Date.now() < liftedAt && response.writeHead(429, { ratelimit: '"resolvers";r=0;t=1' }).end();
    };
    await resolveSource(REPO);
    expect(warnings()).toEqual([expect.stringMatching(/too many requests.*waiting 2 s/)]);
    expect(hub.fetched().filter((file) => file === 'generation_config.json').length).toBeLessThanOrEqual(2);
  });

  test('of five minutes can be aborted', async () => {
    const hub = await mockHub(FILES);
    const [warnings, controller] = [collectWarnings(), new AbortController()];
    hub.fault = (_, response) => response.writeHead(429, { ratelimit: '"api";r=0;t=300' }).end();
    const resolving = resolveSource(REPO, { signal: controller.signal });
    await vi.waitFor(() => expect(warnings()).toEqual([expect.stringContaining('waiting 301 s')]), 60_000);
    controller.abort('enough');
    await expect(resolving).rejects.toBe('enough');
  });
});

describe("the hub's own words", () => {
  const PENDING = 'Your request to access model org/name is awaiting a review from the repo authors.';
  test.each([
    [401, { 'x-error-message': 'Invalid credentials in Authorization header' }, '', 'Invalid credentials'],
    [401, { 'x-error-message': 'User Access Token "ci" is expired' }, '', 'is expired'],
    [403, { 'x-error-message': 'Access to this resource is disabled.' }, '', 'resource is disabled'],
    [403, { 'x-error-code': 'GatedRepo', 'x-error-message': PENDING }, '', PENDING],
    [403, {}, '{"error":["No public gated repos"],"errors":[{"message":"for this token"}]}', 'repos; for this token'],
    [451, {}, 'Not in your region', 'Not in your region'],
    [429, { 'retry-after': 3600, 'x-error-message': 'Egress limit reached' }, '', 'Egress limit reached'],
  ])('explain a %i with %j %s', async (status, headers, body, reason) => {
    const hub = await mockHub(FILES);
    vi.stubEnv('HF_TOKEN', 'hf_test');
    hub.fault = (_, response) => response.writeHead(status, headers).end(body);
    const { code, message } = await rejection();
    expect([code, message]).toEqual(['DOWNLOAD_FAILED', expect.stringContaining(reason)]);
    expect(message).not.toMatch(/spelling|accept its terms/);
  });

  test('in X-HF-Warning are passed on once', async () => {
    const hub = await mockHub(FILES);
    const warnings = collectWarnings();
    hub.fault = (_, response) => void response.setHeader('x-hf-warning', 'anonymous; Please log in');
    await resolveSource(REPO);
    expect(warnings()).toEqual(['the hub says: Please log in']);
  });

  test('and its file names cannot drive a terminal', async () => {
    const hub = await mockHub({ '\x1b[2Ja.gguf': 'a', '\u202e\x9bb.gguf': 'b' });
    const several = await rejection();
    expect(several).toEqual(failure('INVALID_ARGUMENT', /\\u001b\[2Ja\.gguf.*\\u202e\\u009bb\.gguf/));
    hub.fault = (_, response) => response.writeHead(400).end('{"error":"\\u001b[2J"}');
    for (const { stack } of [several, await rejection()]) expect(stack).not.toContain('\x1b');
  });
});
