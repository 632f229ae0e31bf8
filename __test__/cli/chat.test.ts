import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { LoopDetector } from '../../dist/src/cli/loops.js';
import { scriptedFolder } from '../engine/scripted-model.js';
import { folderWith } from '../text/helpers.js';
import { chatSize, MODEL, promptSizes } from './greeter.js';
import { start, tokenloom } from './helpers.js';

const chat = (input, ...more) => tokenloom(['chat', ...MODEL, '--system', 'S', ...more], input);

describe('a conversation', () => {
  test('remembers the conversation until /clear, and leaves at /exit', async () => {
    const { code, stdout, stderr } = await tokenloom(
      ['chat', ...MODEL, '--system', 'S'],
      'A\n\nB\\\nC\n/clear\nD\n/exit\nE\n',
    );
    expect({ code, stdout }).toEqual({ code: 0, stdout: 'Hello there\n'.repeat(3) });
    expect(promptSizes(stderr)).toEqual([chatSize('A'), chatSize('A', 'Hello there', 'B\nC'), chatSize('D')]);
  });

  test('forgets the oldest turns when the context is full', async () => {
    const { code, stderr } = await tokenloom(
      ['chat', ...MODEL, '--system', 'S', '--context-length', '96'],
      'A\nB\nC\n',
    );
    expect({ code, last: promptSizes(stderr)[2] }).toEqual({ code: 0, last: chatSize('B', 'Hello there', 'C') });
    expect(stderr).toContain('forgotten');
  });

  test('stops the answer at Ctrl-C, and goes on', async () => {
    const { child, output, ended } = start(['chat', ...MODEL, '--ignore-eos']);
    for (const [turn, line] of ['A\n', '/clear\nB\n'].entries()) {
      const answers = () => output.stdout.split('Hello there').length - 1;
      const before = answers();
      child.stdin.write(line);
      await vi.waitFor(() => expect(answers()).toBeGreaterThan(before), 60_000);
      child.kill('SIGINT');
      await vi.waitFor(() => expect(output.stderr).toBe('stopped\n'.repeat(turn + 1)), 60_000);
    }
    child.stdin.end();
    expect((await ended).code).toBe(0);
  });
});

describe('one message', () => {
  test('is answered with the piped text after it', async () => {
    const { code, stdout, stderr } = await chat('one\r\n/exit\r\n', 'Sum', 'up');
    expect([code, stdout, promptSizes(stderr)]).toEqual([0, 'Hello there\n', [chatSize('Sum up\n\none\n/exit')]]);
  });

  test('needs no input', async () => {
    const { stdout } = await chat(undefined, 'Hi', '--json');
    expect(JSON.parse(stdout)).toMatchObject({ text: 'Hello there', usage: { promptTokens: chatSize('Hi') } });
  });

  test('does not hang on an input that its parent left open and never writes', async () => {
    const { ended } = start(['chat', ...MODEL, 'Hi']);
    expect(await ended).toEqual({ code: 0, stdout: 'Hello there\n', stderr: expect.stringContaining('goes alone') });
  });
});

describe('commands', () => {
  test('an unknown one is not sent, but a path is, and so is whatever is quoted', async () => {
    const { stderr } = await chat('/hlep\n/?\n/etc/hosts\n/clear\n"""\n/exit\n\nB\\\n"""\n/clear\n"""/set"""\n');
    expect(stderr).toMatch(/^unknown command \/hlep.*\n\/system TEXT/);
    expect(promptSizes(stderr)).toEqual([chatSize('/etc/hosts'), chatSize('/exit\n\nB\\'), chatSize('/set')]);
  });

  test('/set takes any spelling of a flag, until /unset', async () => {
    const lines = ['/set max_tokens 1', 'A', '/set parameter topP=0.5', '/set', '/unset max-new-tokens', 'B'];
    const { stdout, stderr } = await chat(lines.join('\n'));
    expect(stdout).toBe('Hello\nHello there\n');
    expect(stderr).toMatch(/max-new-tokens +1\ntop-p +0.5\n/);
  });

  test('/system replaces the system message, and /load goes on from /save', async () => {
    const file = join(folderWith(), 'my chat.json');
    await tokenloom(['chat', ...MODEL, '--system', 'old'], `A\n/save ${file}\n/system S\n/save "${file}"\n`);
    expect(JSON.parse(readFileSync(file, 'utf8')).map(({ content }) => content)).toEqual(['S', 'A', 'Hello there']);
    const { stderr } = await tokenloom(['chat', ...MODEL], `/load ${file}\nB\n`);
    expect(promptSizes(stderr)).toEqual([chatSize('A', 'Hello there', 'B')]);
  });

  const notes = join(folderWith({ 'notes.txt': 'mine' }), 'notes.txt');
  const odd = join(folderWith({ 'odd.json': [{ role: 'robot', content: 'A' }] }), 'odd.json');
  test.each([
    ['/set temperature hot', /temperature: It must be a number/],
    ['/set colour red', /no option colour; the options are max-new-tokens, /],
    [`/save ${notes}`, /something else than a conversation/],
    [`/load ${notes}`, /cannot load .*notes.txt: .*JSON/],
    [`/load ${odd}`, /cannot load .*odd.json: .*robot/],
  ])('in a pipe, a wrong one ends the run: case %#', async (line, message) => {
    expect(await chat(`${line}\nA\n`)).toEqual({ code: 2, stdout: '', stderr: expect.stringMatching(message) });
    expect(readFileSync(notes, 'utf8')).toBe('mine');
  });
});

describe('loops', () => {
  test('an answer that loops is stopped, with a notice', async () => {
    const folder = scriptedFolder(['▁round', '▁and']);
    const config = JSON.parse(readFileSync(join(folder, 'config.json'), 'utf8'));
    const long = scriptedFolder(['▁round', '▁and'], { 'config.json': { ...config, max_position_embeddings: 4096 } });
    const { code, stdout, stderr } = await tokenloom(['chat', long, 'Say']);
    expect({ code, stderr }).toEqual({ code: 0, stderr: expect.stringMatching(/^stopped: the answer repeats itself/) });
    expect(stdout.match(/round/g).length).toBeLessThan(200);
  });

  test('a passage of any length may come three times, but not without end', () => {
    const property = fc.property(fc.integer({ min: 1, max: 2048 }), (period) => {
      const passage = String.fromCharCode(...Array.from({ length: period }, (_, index) => 0x4e00 + index));
      const loops = new LoopDetector();
      expect(loops.push(`So: ${passage.repeat(3)}`)).toBe(false);
      expect(loops.push(passage.repeat(Math.ceil(600 / period)))).toBe(true);
    });
    fc.assert(property, { seed: 1, numRuns: 10 });
  });

  test.each([
    [true, (number) => `${number}. Anaconda\n`],
    [true, () => '\n'],
    [false, (number) => `${number}\n`],
    [false, (number) => `${number}. Row ${number}\n`],
  ])("an item's number does not hide a loop, and counting is none: case %#", (isLoop, line) => {
    const loops = new LoopDetector();
    const text = Array.from({ length: 700 }, (_, number) => line(number)).join('');
    expect([...text].some((character) => loops.push(character))).toBe(isLoop);
  });
});
