//! Checks requests, renders and tokenizes their prompts and compiles their grammars, on neither the caller's nor the
//! step thread.

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::Instant;

use super::generation::{Generation, ReasoningBudget, Rules, TextOutput};
use super::job::{Job, Work};
use super::request::{Chunk, Delivery, Event, FinishReason, Input, Request, Summary};
use super::sequence::{Goal, Sequence};
use super::shared::{Gathering, Reply, Shared};
use super::stop::StopMatcher;
use crate::tensor::KernelSet;
use crate::transformer::chat::{Plan, ToolChoice};
use crate::transformer::grammar::Grammars;
use crate::transformer::sampling::Sampler;
use crate::transformer::tokenizer::{Prompt, Tokenizer};
use crate::{Result, catch_panic, ensure, error};

/// Up to this many ids are checked on the caller's thread, and this many bytes of text count as short.
const SHORT_PROMPT: usize = 8192;
const MAX_BAD_WORD_BYTES: usize = 1024;

/// What a sequence must stay within.
#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub vocab_size: usize,
    pub context_length: usize,
    /// The most tokens of one sequence that the KV pool can hold.
    pub pool_tokens: usize,
}

impl Bounds {
    /// Checks `ids` that follow `earlier` tokens.
    pub fn check(&self, ids: &[u32], earlier: usize) -> Result<()> {
        let (Self { vocab_size, context_length, pool_tokens }, len) = (*self, earlier + ids.len());
        ensure!(!ids.is_empty(), InvalidArgument, "the prompt is empty");
        ensure!(
            len <= context_length,
            ContextOverflow,
            "the prompt has {len} tokens, but the context holds {context_length}"
        );
        if let Some(id) = ids.iter().find(|id| **id as usize >= vocab_size) {
            return Err(error!(InvalidArgument, "token id {id} is outside the vocabulary of {vocab_size}"));
        }
        let fits = len <= pool_tokens;
        ensure!(
            fits,
            OutOfMemory,
            "the prompt has {len} tokens, but the KV pool holds {pool_tokens}: raise cacheBytes"
        );
        Ok(())
    }
}

/// Turns requests into sequences.
pub(super) struct Preparer {
    pub shared: Arc<Shared>,
    pub bounds: Bounds,
    pub kernels: KernelSet,
    pub end_tokens: Vec<u32>,
    pub text: Option<(Arc<Tokenizer>, Grammars)>,
}

struct Submission {
    id: u64,
    request: Request,
    delivery: Delivery,
    reply: Reply,
    submitted: Instant,
    _gathering: Option<Gathering>,
}

/// Each kind of work has its own thread, so that a slow grammar or a huge text delays only its like.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lane {
    ShortText,
    LongPrompt,
    Grammar,
}

impl Lane {
    /// `None` where there is too little work for a thread.
    fn of(request: &Request) -> Option<Self> {
        let ((size, has_strict_tool), short) = match &request.input {
            Input::Prompt(Prompt::Ids(ids)) => ((ids.len(), false), None),
            Input::Prompt(Prompt::Text(text)) => ((text.len(), false), Some(Self::ShortText)),
            Input::Chat(chat) => (chat.glance(), Some(Self::ShortText)),
        };
        let chooses_tools = !matches!(request.answer.tool_choice, ToolChoice::Auto | ToolChoice::None);
        let grammar = (request.answer.grammar.is_some() || chooses_tools || has_strict_tool).then_some(Self::Grammar);
        grammar.or((size > SHORT_PROMPT || !request.bad_words.is_empty()).then_some(Self::LongPrompt)).or(short)
    }
}

/// The threads start when first needed, and end when this is dropped.
pub(super) struct Intake {
    preparer: Arc<Preparer>,
    lanes: [Option<Sender<Submission>>; 3],
}

impl Intake {
    pub fn new(preparer: Preparer) -> Self {
        Self { preparer: Arc::new(preparer), lanes: Default::default() }
    }

    pub fn take(&mut self, request: Request, delivery: Delivery, reply: Reply) {
        let (shared, lane) = (&self.preparer.shared, Lane::of(&request));
        let _gathering = (lane == Some(Lane::ShortText)).then(|| Gathering::new(shared));
        let mut submission =
            Submission { id: shared.new_id(), request, delivery, reply, submitted: Instant::now(), _gathering };
        match lane.map(|lane| self.sender(lane)) {
            None => self.preparer.process(submission),
            // A submission that cannot be sent is dropped, which fails it.
            Some(Ok(sender)) => drop(sender.send(submission)),
            Some(Err(error)) => submission.reply.settle(Event::Failed(error)),
        }
    }

    fn sender(&mut self, lane: Lane) -> Result<&Sender<Submission>> {
        match &mut self.lanes[lane as usize] {
            Some(sender) => Ok(sender),
            vacant => {
                let (preparer, (sender, receiver)) = (Arc::clone(&self.preparer), channel());
                super::spawn("tokenloom-intake", move || receiver.iter().for_each(|next| preparer.process(next)))?;
                Ok(vacant.insert(sender))
            }
        }
    }
}

/// A request that is ready to run.
struct Prepared {
    tokens: Vec<u32>,
    history_end: Option<usize>,
    rules: Rules,
    warnings: Vec<String>,
}

impl Preparer {
    fn process(&self, submission: Submission) {
        let Submission { id, request, delivery, mut reply, submitted, _gathering } = submission;
        let span = tracing::info_span!("request", id);
        let (speculate, adapter) = (request.speculate, request.adapter.clone());
        let is_given_up = || reply.is_cancelled() || self.shared.is_closed();
        let prepared = (!is_given_up()).then(|| span.in_scope(|| catch_panic(|| self.prepare(request, &is_given_up))));
        let Prepared { tokens, history_end, rules, warnings } = match prepared.filter(|_| !is_given_up()) {
            Some(Ok(prepared)) => prepared,
            Some(Err(error)) => return reply.settle(Event::Failed(error)),
            None if self.shared.is_closed() => return,
            None => return reply.settle(Event::Chunk(cancelled(submitted))),
        };
        (reply.listener)(Event::Queued { prompt_tokens: tokens.len(), warnings });

        let max_len = tokens.len() + rules.max_new_tokens;
        let generation = Generation::new(rules, delivery, tokens.len(), submitted);
        let mut job = Job::new(reply, Work::Generate(Box::new(generation)), span);
        job.outcome = (max_len == tokens.len()).then_some(Ok(FinishReason::Length));
        let mut sequence = Sequence::new(id, tokens, Goal::Generate { max_len, speculate }, job);
        (sequence.history_end, sequence.adapter) = (history_end, adapter);
        if sequence.payload.is_over() { sequence.settle() } else { self.shared.enqueue(sequence) }
    }

    fn needs_text(&self, what: &str) -> Result<&(Arc<Tokenizer>, Grammars)> {
        self.text.as_ref().ok_or_else(|| error!(InvalidArgument, "{what} needs a tokenizer, and the model has none"))
    }

    /// Once `is_given_up` holds, the result may lack its constraint.
    fn prepare(&self, request: Request, is_given_up: &dyn Fn() -> bool) -> Result<Prepared> {
        let Request { input, mut sampling, stop, stop_tokens, answer, .. } = request;
        let Bounds { vocab_size, context_length, pool_tokens } = self.bounds;
        sampling.banned_runs.extend(self.spell_bad_words(&request.bad_words)?);
        sampling.check(vocab_size)?;
        if let Some(id) = stop_tokens.iter().find(|id| **id as usize >= vocab_size) {
            return Err(error!(InvalidArgument, "stop token {id} is outside the vocabulary of {vocab_size}"));
        }
        for (is_asked, what) in [(!stop.is_empty(), "a stop string"), (answer.grammar.is_some(), "a grammar")] {
            is_asked.then(|| self.needs_text(what)).transpose()?;
        }
        let stops = StopMatcher::new(stop)?.including_stop(request.include_stop);
        let tokens = self.encode(&input)?;
        let conversation = if let Input::Chat(conversation) = &input { Some(conversation) } else { None };
        let chat = conversation.map(|conversation| conversation.rendered()).transpose()?;

        let (mut constraint, mut text, mut reasoning) = (None, None, ReasoningBudget::default());
        if let Some((tokenizer, grammars)) = &self.text {
            let limit = answer.max_reasoning_tokens;
            let plan = Plan::new(tokenizer, chat, answer)?;
            constraint = plan.compile(grammars, is_given_up)?;
            let closing = plan.reading.iter().flat_map(|reading| &reading.closing);
            reasoning =
                ReasoningBudget::new(limit, closing.copied().filter(|&id| (id as usize) < vocab_size).collect());
            // A grammar counts the leading space of its first token, so there it is kept.
            let continues_text = constraint.is_some() || chat.is_none_or(|chat| chat.start.is_amid());
            text = Some(TextOutput::new(tokenizer, stops, plan.reading, continues_text, request.keep_control));
        }
        // A grammar allows an end token only where the answer is complete, so there it is never ignored.
        let own_ends = if request.ignore_eos && constraint.is_none() { &[][..] } else { &self.end_tokens };
        // The last token is never computed, so it needs no page.
        let room = context_length.min(pool_tokens + 1) - tokens.len();
        let rules = Rules {
            sampler: Sampler::new(sampling, &tokens, self.kernels),
            end_tokens: [own_ends, &stop_tokens].concat(),
            constraint,
            text,
            reasoning,
            min_new_tokens: request.min_new_tokens,
            max_new_tokens: request.max_new_tokens.map_or(room, |limit| limit.min(room)),
        };
        let history_end = conversation.map(|conversation| conversation.history_end(&tokens)).transpose()?;
        Ok(Prepared {
            tokens,
            history_end,
            rules,
            warnings: chat.map(|chat| chat.warnings.clone()).unwrap_or_default(),
        })
    }

    fn encode(&self, input: &Input) -> Result<Vec<u32>> {
        let limit = self.bounds.context_length;
        let tokens = match input {
            Input::Prompt(Prompt::Ids(ids)) => ids.clone(),
            // Not even where the tokenizer would add a BOS: the same call must not work on some models only.
            Input::Prompt(Prompt::Text(text)) if text.is_empty() => Vec::new(),
            Input::Prompt(text) => self.needs_text("a text prompt")?.0.encode_prompt(text, limit)?,
            Input::Chat(chat) => {
                let is_own = chat.is_for(&self.needs_text("a chat")?.0);
                ensure!(is_own, InvalidArgument, "the chat was prepared by another tokenizer than this model's");
                chat.encode(limit)?
            }
        };
        self.bounds.check(&tokens, 0).map(|()| tokens)
    }

    /// The tokens of each word, at the start of a text and after a space.
    fn spell_bad_words(&self, words: &[String]) -> Result<Vec<Vec<u32>>> {
        let spellings = words.iter().flat_map(|word| ["", " "].map(|space| format!("{space}{}", word.trim_start())));
        let spell = |word: String| {
            ensure!(
                word.len() <= MAX_BAD_WORD_BYTES,
                InvalidArgument,
                "a bad word has over {MAX_BAD_WORD_BYTES} bytes"
            );
            self.needs_text("a bad word")?.0.encode(&word, false)
        };
        spellings.map(spell).collect()
    }
}

/// The last chunk of a request that was cancelled before it was queued.
fn cancelled(submitted: Instant) -> Chunk {
    let (reason, total) = (FinishReason::Cancelled, submitted.elapsed());
    let [prompt_tokens, cached_tokens, completion_tokens, reasoning_tokens] = [0; 4];
    let summary = Summary {
        reason,
        prompt_tokens,
        cached_tokens,
        completion_tokens,
        reasoning_tokens,
        first_token: total,
        total,
    };
    Chunk { summary: Some(summary), ..Chunk::default() }
}
