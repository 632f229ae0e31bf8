//! Checks requests, tokenizes their prompts and compiles their grammars, on neither the caller's nor the step thread.

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::Instant;

use super::generation::{Generation, Rules, TextOutput};
use super::job::{Job, Work};
use super::request::{Chunk, Delivery, Event, FinishReason, Request, Summary};
use super::sequence::{Goal, Sequence};
use super::shared::{Gathering, Reply, Shared};
use super::stop::StopMatcher;
use crate::tensor::KernelSet;
use crate::transformer::grammar::Grammars;
use crate::transformer::sampling::Sampler;
use crate::transformer::tokenizer::{Detokenizer, Prompt, Tokenizer};
use crate::{Result, catch_panic, ensure, error};

/// Up to this many ids are checked on the caller's thread, and this many bytes of text count as short.
const SHORT_PROMPT: usize = 8192;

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
        let (size, short) = match &request.prompt {
            Prompt::Ids(ids) => (ids.len(), None),
            Prompt::Text(text) => (text.len(), Some(Self::ShortText)),
            Prompt::Chat(chat) => (chat.text().len(), Some(Self::ShortText)),
        };
        let long = (size > SHORT_PROMPT).then_some(Self::LongPrompt);
        request.grammar.as_ref().map(|_| Self::Grammar).or(long).or(short)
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

impl Preparer {
    fn process(&self, submission: Submission) {
        let Submission { id, request, delivery, mut reply, submitted, _gathering } = submission;
        if self.shared.is_closed() {
            return;
        }
        if reply.is_cancelled() {
            let (reason, total) = (FinishReason::Cancelled, submitted.elapsed());
            let summary =
                Summary { reason, prompt_tokens: 0, cached_tokens: 0, completion_tokens: 0, first_token: total, total };
            return reply.settle(Event::Chunk(Chunk { summary: Some(summary), ..Chunk::default() }));
        }
        let span = tracing::info_span!("request", id);
        let speculate = request.speculate;
        let (tokens, rules) = match span.in_scope(|| catch_panic(|| self.prepare(request))) {
            Ok(prepared) => prepared,
            Err(error) => return reply.settle(Event::Failed(error)),
        };
        (reply.listener)(Event::Queued);

        let max_len = tokens.len() + rules.max_new_tokens;
        let generation = Generation::new(rules, delivery, tokens.len(), submitted);
        let mut job = Job::new(reply, Work::Generate(Box::new(generation)), span);
        job.outcome = (max_len == tokens.len()).then_some(Ok(FinishReason::Length));
        let sequence = Sequence::new(id, tokens, Goal::Generate { max_len, speculate }, job);
        if sequence.payload.is_over() { sequence.settle() } else { self.shared.enqueue(sequence) }
    }

    fn prepare(&self, request: Request) -> Result<(Vec<u32>, Rules)> {
        let Request { prompt, max_new_tokens, sampling, stop, ignore_eos, grammar, keep_control, .. } = request;
        let Bounds { vocab_size, context_length, pool_tokens } = self.bounds;
        let needs_text = |what: &str| {
            self.text
                .as_ref()
                .ok_or_else(|| error!(InvalidArgument, "{what} needs a tokenizer, and the model has none"))
        };
        sampling.check(vocab_size)?;
        if !stop.is_empty() {
            needs_text("a stop string")?;
        }
        let stops = StopMatcher::new(stop)?;

        // A grammar counts the leading space of its first token, so there it is kept.
        let continues_text = grammar.is_some() || !matches!(prompt, Prompt::Chat(_));
        let tokens = match prompt {
            Prompt::Ids(ids) => ids,
            // Not even where the tokenizer would add a BOS: the same call must not work on some models only.
            Prompt::Text(text) if text.is_empty() => Vec::new(),
            text => needs_text("a text prompt")?.0.encode_prompt(&text, context_length)?,
        };
        self.bounds.check(&tokens, 0)?;

        // The last token is never computed, so it needs no page.
        let room = context_length.min(pool_tokens + 1) - tokens.len();
        let rules = Rules {
            sampler: Sampler::new(sampling, &tokens, self.kernels),
            // A grammar allows an end token only where the answer is complete, so there it is never ignored.
            end_tokens: if ignore_eos && grammar.is_none() { Vec::new() } else { self.end_tokens.clone() },
            constraint: grammar.map(|grammar| needs_text("a grammar")?.1.compile(&grammar)).transpose()?,
            text: self.text.as_ref().map(|(tokenizer, _)| TextOutput {
                detokenizer: Detokenizer::new(Arc::clone(tokenizer), continues_text, keep_control),
                tokenizer: Arc::clone(tokenizer),
                stops,
            }),
            max_new_tokens: max_new_tokens.map_or(room, |limit| limit.min(room)),
        };
        Ok((tokens, rules))
    }
}
