import { existsSync, writeFileSync } from 'node:fs';
import { chatOptionsOf } from '../../chat/options.js';
import { splitOpening, withSystem } from '../../conversation/history.js';
import { invalidArgument } from '../../errors/index.js';
import { show } from '../../errors/validate.js';
import { expandHome } from '../../load/source.js';
import { generationOptionNamed, kebabCase, parseSetting } from '../flags.js';
import { readTextSync } from '../input.js';
import { messagesIn } from '../prompting.js';
import { formatTable, remark } from '../terminal.js';
import type { Session } from './session.js';

const HELP = formatTable([
  ['/system TEXT', 'sets the system message; alone it shows it, and /system "" removes it'],
  ['/set OPTION VALUE', 'sets a generation flag, as in /set temperature 0.7; alone it shows them'],
  ['/unset OPTION', 'goes back to the default'],
  ['/save FILE', 'saves the conversation as JSON'],
  ['/load FILE', 'goes on from a saved conversation'],
  ['/clear', 'starts over, with the same system message'],
  ['/exit', 'leaves, as Ctrl-D does'],
  ['"""', 'begins and ends a message of several lines; \\ at the end of a line goes on too'],
  ['Ctrl-C', 'stops an answer'],
]);

const unquoted = (text: string) => text.replace(/^(["'])((?:(?!\1).)*)\1$/s, '$2');

function system(session: Session, text: string): void {
  const [[current], turns] = splitOpening(session.messages);
  if (text === '') {
    const content = current?.content ?? 'there is no system message';
    remark(`${typeof content === 'string' ? content : JSON.stringify(content)}\n`);
    return;
  }
  session.messages = withSystem(turns, unquoted(text) || undefined);
  remark(`the system message is ${unquoted(text) ? 'set' : 'removed'}\n`);
}

function set(session: Session, text: string): void {
  // Ollama's users type `/set parameter NAME VALUE` and `/set system TEXT`.
  const [, name, value = ''] = /^(?:parameter\s+)?([^\s=]+)[\s=]*(.*)$/s.exec(text) ?? [];
  if (name === 'system') {
    system(session, value);
    return;
  }
  const changed = name === undefined ? session.config : parseSetting(generationOptionNamed(name), unquoted(value));
  session.config = { ...session.config, ...changed };
  const rows = Object.entries(changed).map(([option, setting]) => [kebabCase(option), show(setting)]);
  remark(rows.length > 0 ? formatTable(rows) : 'every option has its default\n');
}

function unset(session: Session, name: string): void {
  const { [generationOptionNamed(name)]: _, ...rest } = session.config;
  session.config = rest;
  remark(`${name} has its default\n`);
}

function pathIn(text: string): string {
  if (unquoted(text) === '') throw invalidArgument('name a file, as in /save chat.json or /load chat.json');
  return expandHome(unquoted(text));
}

/** Runs `work`, whose failure is the user's to mend and no reason to end the conversation. */
function attempt<Result>(failure: string, work: () => Result): Result {
  try {
    return work();
  } catch (error) {
    throw invalidArgument(`${failure}: ${(error as Error).message}`);
  }
}

function save(session: Session, text: string): void {
  const path = pathIn(text);
  const { messages } = session;
  attempt(`cannot save to ${path}`, () => {
    if (existsSync(path) && !holdsConversation(path)) throw new Error('it holds something else than a conversation');
    writeFileSync(path, `${JSON.stringify(messages, null, 2)}\n`);
  });
  remark(`saved ${messages.length} messages to ${path}\n`);
}

/** Only what `/save` wrote, or an empty file, may be written over. */
function holdsConversation(path: string): boolean {
  try {
    const json: unknown = JSON.parse(readTextSync(path) || '[]');
    return Array.isArray(json) && messagesIn(json).length === json.length;
  } catch {
    return false;
  }
}

function load(session: Session, text: string): void {
  const path = pathIn(text);
  const messages = attempt(`cannot load ${path}`, () => {
    const saved = messagesIn(JSON.parse(readTextSync(path)));
    // A file that the template refuses must not take the place of a conversation that works.
    session.model.tokenizer.renderChat([...saved, { role: 'user', content: 'Go on.' }], chatOptionsOf(session.config));
    return saved;
  });
  session.messages = messages;
  remark(`loaded ${messages.length} messages from ${path}\n`);
}

function clear(session: Session): void {
  [session.messages] = splitOpening(session.messages);
  if (process.stderr.isTTY) remark('the conversation starts over\n');
}

const help = () => remark(HELP);
const COMMANDS = new Map(Object.entries({ '?': help, help, system, set, unset, save, load, clear }));

/** Does what `/name text` asks for. */
export function runSlashCommand(session: Session, name: string, text: string): 'leave' | 'stay' {
  if (['exit', 'quit', 'bye'].includes(name)) return 'leave';
  const command = COMMANDS.get(name);
  if (command) command(session, text.trim());
  else remark(`unknown command /${name}; /? lists the commands, and """/${name}""" sends it as a message\n`);
  return 'stay';
}
