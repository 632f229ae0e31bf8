// Runs the newest clients against `tokenloom serve` on loopback, with nothing set but the base URL.
//
//   node __test__/clients/run.mjs [MODEL]      by default HuggingFaceTB/SmolLM2-135M-Instruct
//
// It installs the clients here, and under target/ Python's openai and, if this Node is older, Node 22.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const NODE_MAJOR = 22;

const here = fileURLToPath(new URL('.', import.meta.url));
const tools = join(here, '..', '..', 'target', 'clients');

async function run(command, args, env = {}) {
  const child = spawn(command, args, { cwd: here, stdio: 'inherit', env: { ...process.env, ...env } });
  const [code] = await once(child, 'exit');
  if (code !== 0) throw new Error(`${command} exited with ${code}`);
}

async function recentNode() {
  if (Number.parseInt(process.versions.node, 10) >= NODE_MAJOR) return process.execPath;
  const prefix = join(tools, 'node');
  const hasConda = spawnSync('micromamba', ['--version']).status === 0;
  const node = join(prefix, hasConda ? 'bin' : 'node_modules/.bin', 'node');
  if (existsSync(node)) return node;
  if (hasConda) await run('micromamba', ['create', '-qy', '-p', prefix, '-c', 'conda-forge', `nodejs=${NODE_MAJOR}`]);
  else await run('npm', ['install', '--prefix', prefix, `node@${NODE_MAJOR}`]);
  return node;
}

async function pythonWithOpenai() {
  const python = join(tools, 'python', 'bin', 'python');
  if (!existsSync(python)) await run('python3', ['-m', 'venv', join(tools, 'python')]);
  await run(python, ['-m', 'pip', 'install', '--quiet', '--disable-pip-version-check', '-r', 'requirements.txt']);
  return python;
}

/** Resolves with the server's URL. Its log is shown only where it tells of a failure. */
function untilReady(server) {
  return new Promise((resolve, reject) => {
    server.once('exit', (code) => reject(new Error(`the server exited with ${code}`)));
    createInterface(server.stderr).on('line', (line) => {
      const record = line.startsWith('{') ? JSON.parse(line) : { level: 50 };
      if (record.msg?.startsWith('ready')) resolve(record.url);
      else if (record.level >= 50 || record.status >= 400) console.error(line);
    });
  });
}

await run('npm', ['install', '--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error']);
const [node, python] = [await recentNode(), await pythonWithOpenai()];

// The server's defaults make a small model's answers repeatable and short. The clients set neither.
const model = process.argv[2] ?? 'HuggingFaceTB/SmolLM2-135M-Instruct';
const command = [join(here, '../../dist/src/cli/main.js'), 'serve', model, '--port=0', '-t', '0', '-n', '60'];
const server = spawn(process.execPath, command, { stdio: ['ignore', 'inherit', 'pipe'] });
try {
  const url = await untilReady(server);
  const env = {
    ...{ OPENAI_BASE_URL: `${url}/v1`, OPENAI_API_KEY: 'unused', ANTHROPIC_BASE_URL: url, ANTHROPIC_API_KEY: 'unused' },
    // The Agents SDK would otherwise send traces to OpenAI.
    OPENAI_AGENTS_DISABLE_TRACING: '1',
    NO_PROXY: '127.0.0.1',
  };
  const files = readdirSync(here).filter((name) => name.endsWith('.test.mjs'));
  await run(node, ['--test', '--test-concurrency=1', '--test-reporter=spec', ...files], env);
  await run(python, ['-B', '-m', 'unittest', '--verbose', 'test_openai'], env);
} finally {
  server.kill();
}
