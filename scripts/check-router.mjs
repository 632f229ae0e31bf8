// Runs two replicas behind the real vllm-router, all on loopback, and checks that a repeated prefix hits the cache and
// that requests still succeed after a replica is killed.
//
//   node scripts/check-router.mjs [MODEL]      a chat model; by default a tiny one
//
// Unless vllm-router is on the PATH, it is installed into a virtual environment under target/.
import assert from 'node:assert/strict';
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import OpenAI from 'openai';
import { writeTinyModel } from './tiny-model.mjs';

const ROUTER_PACKAGE = 'vllm-router==0.1.17';
/** Conversations that start at once. */
const BATCH = 8;
/** The question and the template's end, which the next prompt does not share. */
const MAX_UNCACHED_TOKENS = 32;

const root = fileURLToPath(new URL('..', import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), 'tokenloom-router-'));
const started = [];

/** A PATH that has vllm-router. */
function pathWithRouter() {
  if (spawnSync('sh', ['-c', 'command -v vllm-router']).status === 0) return process.env.PATH;
  const environment = join(root, 'target', 'vllm-router');
  if (!existsSync(join(environment, 'bin', 'vllm-router'))) {
    execFileSync('python3', ['-m', 'venv', environment], { stdio: 'inherit' });
    execFileSync(join(environment, 'bin', 'pip'), ['install', '--quiet', ROUTER_PACKAGE], { stdio: 'inherit' });
  }
  return join(environment, 'bin') + delimiter + process.env.PATH;
}

async function freePorts(count) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => server.address().port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}

/** Starts a server and waits until it is healthy. */
async function start(name, port, command, args, env) {
  const log = join(scratch, `${name}.log`);
  const output = openSync(log, 'w');
  const child = spawn(command, [...args, '--host=127.0.0.1', `--port=${port}`], {
    env: { ...process.env, NO_PROXY: '127.0.0.1', ...env },
    stdio: ['ignore', output, output],
  });
  const server = { name, child, log, url: `http://127.0.0.1:${port}` };
  started.push(server);
  for (let attempt = 0; attempt < 600 && child.exitCode === null; attempt++) {
    if ((await fetch(`${server.url}/health`).catch(() => undefined))?.ok) return server;
    await setTimeout(200);
  }
  throw new Error(`${name} did not become healthy`);
}

async function generatedTokens({ url }) {
  const metrics = await (await fetch(`${url}/metrics`)).text();
  return Number(/^tokenloom_generated_tokens_total (\d+)$/m.exec(metrics)[1]);
}

/** Asks through the router, with a long opening that only this conversation has. Odd ones are completions. */
async function ask(client, conversation, question) {
  const opening = `${conversation} is the number of this conversation. `.repeat(24);
  const shared = { model: 'any', max_tokens: 4, temperature: 0, ignore_eos: true };
  const { usage } = await (conversation % 2 === 1
    ? client.completions.create({ ...shared, prompt: opening + question })
    : client.chat.completions.create({ ...shared, messages: [{ role: 'user', content: opening + question }] }));
  assert.equal(usage.completion_tokens, 4);
  return { prompt: usage.prompt_tokens, cached: usage.prompt_tokens_details?.cached_tokens };
}

async function check() {
  const model = process.argv[2] ?? (await writeTinyModel(join(scratch, 'tiny')));
  const PATH = pathWithRouter();
  const [routerPort, metricsPort, ...replicaPorts] = await freePorts(4);
  const serve = [join(root, 'dist/src/cli/main.js'), 'serve', model, '--threads=1'];
  const replicas = await Promise.all(
    replicaPorts.map((port) => start(`replica-${port}`, port, process.execPath, serve)),
  );
  const routerArgs = [`--prometheus-port=${metricsPort}`, '--worker-urls', ...replicas.map(({ url }) => url)];
  const router = await start('router', routerPort, join(root, 'deploy/router.sh'), routerArgs, { PATH });
  const client = new OpenAI({ baseURL: `${router.url}/v1`, apiKey: 'unused', maxRetries: 0, timeout: 60_000 });

  const conversations = [];
  async function openConversations() {
    const fresh = Array.from({ length: BATCH }, (_, index) => conversations.length + index);
    conversations.push(...fresh);
    await Promise.all(fresh.map((conversation) => ask(client, conversation, 'First?')));
  }
  // Were all on one replica, any policy would hit the cache. The router spreads only requests that overlap.
  do {
    assert(conversations.length < 10 * BATCH, 'the router sent every conversation to one replica');
    await openConversations();
  } while ((await Promise.all(replicas.map(generatedTokens))).includes(0));

  const total = { prompt: 0, cached: 0 };
  for (const conversation of conversations.toReversed()) {
    const { prompt, cached } = await ask(client, conversation, 'Second?');
    assert(
      cached > prompt - MAX_UNCACHED_TOKENS,
      `conversation ${conversation}: only ${cached} of ${prompt} were cached`,
    );
    total.prompt += prompt;
    total.cached += cached;
  }
  console.log(`All ${conversations.length} prefixes hit the cache: ${total.cached} of ${total.prompt} prompt tokens.`);

  // The last, because the check passes with the router's default circuit breaker when the first one dies.
  const victim = replicas.at(-1);
  victim.child.kill('SIGKILL');
  await once(victim.child, 'exit');
  for (const conversation of conversations) await ask(client, conversation, 'Third?');
  await openConversations();
  console.log(
    `All ${conversations.length} requests succeeded after a replica was killed, with no retry by the client.`,
  );
}

try {
  await check();
} catch (error) {
  for (const { name, log } of started) console.error(`--- ${name}\n${readFileSync(log, 'utf8').slice(-3000)}`);
  throw error;
} finally {
  for (const { child } of started) child.kill('SIGKILL');
  rmSync(scratch, { recursive: true });
}
