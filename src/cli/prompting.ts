import { type Command, Option } from 'commander';
import type { Message } from '../chat/types.js';
import { copyMessages } from '../conversation/history.js';
import { isRecord } from '../errors/validate.js';
import type { GenerationConfig } from '../generation/types.js';
import type { Model } from '../model/types.js';
import { encodingFlag, fetching, withModel } from './action.js';
import { adapterScaleOf, addAdapterFlags } from './adapters.js';
import { addGenerationFlags, addLoadFlags, generationConfigOf, loadOptionsOf } from './flags.js';
import { parseJson } from './values.js';

/** The flags that `run` and `chat` share, besides the library's options. */
export interface PromptFlags {
  system?: string;
  messages?: Message[];
  encoding?: string;
  json?: boolean;
}

/** The messages in a saved conversation, or in the body of a request to OpenAI. */
export function messagesIn(json: unknown): Message[] {
  return copyMessages('messages', isRecord(json) ? json.messages : json);
}

/** Gives a command the {@link PromptFlags}, and those for loading and generation. */
export function addPromptFlags(command: Command): Command {
  const messages = new Option('--messages <json|file>', 'the conversation so far, as /save writes it');
  command
    .option('--system <text>', 'the system message')
    .addOption(messages.argParser((text) => messagesIn(parseJson(text))))
    .addOption(encodingFlag())
    .option('--json', 'print the whole completion as JSON');
  return addLoadFlags(addGenerationFlags(addAdapterFlags(command)));
}

/** Checks a command's flags, and returns a function that loads its model for as long as `use` takes. */
export function generatorOf(source: string, command: Command) {
  const [options, config] = [loadOptionsOf(command), generationConfigOf(command)];
  const [scale, { adapter: adapterSource }] = [adapterScaleOf(command), command.opts<{ adapter?: string }>()];
  return (use: (model: Model, config: GenerationConfig) => Promise<void>) =>
    withModel(source, options, async (model) => {
      if (adapterSource === undefined) return use(model, config);
      const adapter = await fetching((watched) => model.loadAdapter(adapterSource, { scale, ...watched }));
      return use(model, { ...config, adapter });
    });
}
