import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const root = fileURLToPath(new URL('../..', import.meta.url));

/** The code blocks of one language in a page of the manual. */
export function snippetsOf(page, language = 'js') {
  const text = readFileSync(root + page, 'utf8');
  return Array.from(text.matchAll(new RegExp(`^\`\`\`${language}\\r?\\n(.*?)^\`\`\``, 'gms')), ([, code]) => code);
}

/** What a program prints. */
export async function outputOf(program, args, cwd = root) {
  const running = promisify(execFile)(program, args, { cwd, env: { ...process.env, FORCE_COLOR: '0' } });
  running.child.stdin.end();
  return (await running).stdout;
}

export const runSnippet = (code, cwd = root) =>
  outputOf(process.execPath, ['--input-type=module', '--eval', code], cwd);

/** The app of `docs/express.md` on a free port, and a client that prints what it answers. */
export const withExpressClient = (app) => `${app.replace('3000', '0')}
  await new Promise((resolve) => server.once('listening', resolve));
  const post = async (path, body) => {
    const init = { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(body) };
    const answer = await fetch('http://127.0.0.1:' + server.address().port + path, init);
    console.log(answer.status, await answer.text());
  };
  const question = 'What is the capital of France?';
  await post('/ask', { question });
  await post('/ask', {});
  await post('/llm/v1/chat/completions', { messages: [{ role: 'user', content: question }], max_tokens: 20, temperature: 0 });
  server.close();
  server.closeAllConnections();`;
