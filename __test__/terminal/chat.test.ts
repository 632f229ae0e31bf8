import { execFileSync } from 'node:child_process';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { writeTinyModel } from '../../scripts/tiny-model.mjs';
import { chatSize, MODEL, promptSizes } from '../cli/greeter.js';
import { MAIN } from '../cli/helpers.js';
import { folderWith } from '../text/helpers.js';

/** Runs the command in a tmux of its own, 100 columns wide. `before` may pipe something into it. */
function terminal(args, { state = folderWith(), before = '' } = {}) {
  const socket = join(folderWith(), 'tmux');
  const env = { ...process.env, XDG_STATE_HOME: state, TOKENLOOM_HISTORY: undefined };
  const tmux = (...words) =>
    execFileSync('tmux', ['-u', '-f', '/dev/null', '-S', socket, ...words], { env }).toString();
  const script = `trap : INT; ${before} "$@"; echo "exit $?"; sleep 600`;
  tmux('new-session', '-d', '-x', '100', '-y', '50', 'sh', '-c', script, 'sh', process.execPath, MAIN, ...args);
  onTestFinished(() => void tmux('kill-server'));
  const screen = () => tmux('capture-pane', '-p', '-J').replace(/ +$/gm, '').trimEnd();
  const shows = (pattern) => vi.waitFor(() => expect(screen()).toMatch(pattern), { timeout: 30_000, interval: 50 });
  const press = (...keys) => tmux('send-keys', ...keys);
  const paste = (text) => tmux('set-buffer', text, ';', 'paste-buffer');
  /** Types a line, and waits until the screen ends in `then`. */
  const enter = async (text, then) => {
    paste(`${text}\n`);
    await shows(then);
  };
  return { tmux, screen, shows, press, paste, enter };
}

async function chat(options, ...flags) {
  const opened = terminal(['chat', ...MODEL, '--system', 'S', ...flags], options);
  await opened.shows(/\n>$/);
  return opened;
}

const ANSWERED = /Hello there\n.* ms\n>$/;

test('a paste lands at the cursor', async () => {
  const { shows, press, paste, screen } = await chat();
  paste('Is  big?');
  press(...Array(5).fill('Left'));
  paste('Germany');
  await shows(/> Is Germany big\?$/);
  press('Enter');
  await shows(ANSWERED);
  expect(promptSizes(screen())).toEqual([chatSize('Is Germany big?')]);
});

test('pasted lines make one message, and so do quoted ones', async () => {
  const { enter, screen } = await chat();
  await enter('one\n/exit\nthree', ANSWERED);
  await enter('/clear', /starts over\n>$/);
  await enter('"""four', /four\n\.$/);
  await enter('five"""', ANSWERED);
  expect(promptSizes(screen())).toEqual([chatSize('one\n/exit\nthree'), chatSize('four\nfive')]);
});

test('the arrow keys bring back the lines of an earlier run, which only the user can read', async () => {
  const state = folderWith();
  const first = await chat({ state });
  await first.enter('Café 日本', ANSWERED);
  await first.enter('/bye', /exit 0$/);
  const second = await chat({ state });
  second.press('Up', 'Up');
  await second.shows(/> Café 日本$/);
  const file = join(state, 'tokenloom/history');
  expect([readFileSync(file, 'utf8'), statSync(file).mode & 0o777]).toEqual(['Café 日本\n/bye\n', 0o600]);
});

test('a mistake is named, and the conversation goes on', async () => {
  const { enter, screen } = await chat({}, '--context-length', '96');
  await enter('/set top-p 7', /error: topP must be .*\n>$/);
  await enter('/sve', /unknown command \/sve.*\n>$/);
  await enter('x'.repeat(90), /error: .*96.*\n>$/);
  await enter('A', ANSWERED);
  expect(promptSizes(screen())).toEqual([chatSize('A')]);
});

test('Ctrl-C stops an answer, then drops what was typed, then leaves', async () => {
  const { enter, press, paste, shows } = await chat({}, '--ignore-eos', '--regex', '(ab)+c', '--logit-bias', '99=-inf');
  await enter('A', /abab/);
  press('C-c');
  await shows(/stopped\n>$/);
  await enter('"""begun', /\n\.$/);
  paste('more');
  await shows(/\. more$/);
  press('C-c');
  await shows(/\n>$/);
  press('C-c');
  await shows(/exit 0$/);
});

test('a message with piped text is answered, and the command leaves', async () => {
  const { shows, screen } = terminal(['chat', ...MODEL, '--system', 'S', 'Summarize'], { before: 'echo notes |' });
  await shows(/^Hello there\n.* ms\nexit 0$/);
  expect(promptSizes(screen())).toEqual([chatSize('Summarize\n\nnotes')]);
});

test("run reads on from its prompt, and the model's escape sequences do nothing", async () => {
  const folder = await writeTinyModel(folderWith(), { says: ['\x1b]2;taken\x07', '\x1b[2J', 'end'] });
  const { shows, tmux } = terminal(['run', folder, 'Say\n']);
  await shows(/--chat would answer it instead\nSay\n]2;taken\[2Jend\n.*\nexit 0$/);
  expect(tmux('display-message', '-p', '#{pane_title}')).not.toContain('taken');
});
