//! Splits an answer into reasoning, text and calls as it streams.

mod calls;
mod channels;
mod literal;
mod reader;
mod tagged;

use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Waker};

use calls::Calls;
use rand::distr::{Alphanumeric, SampleString};
pub use reader::Ending;
use reader::{Mailbox, Reader, Sink, open};

use super::style::Syntax;
use super::syntax::{PYTHON_TAG, ReasoningSyntax};
use super::tools::Tool;

/// An answer, or a piece of one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// What is meant for the user.
    pub text: String,
    /// What the model thought before.
    pub reasoning: String,
    /// The calls, or pieces of them.
    pub tool_calls: Vec<CallPiece>,
}

/// A call, or a piece of one. The `arguments` of the pieces with one `index` join to its JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CallPiece {
    /// The call's place in the answer.
    pub index: usize,
    /// On its first piece only.
    pub id: Option<String>,
    /// On its first piece only.
    pub name: Option<String>,
    /// JSON text.
    pub arguments: String,
}

impl CallPiece {
    fn first(index: usize, name: &str) -> Self {
        // Mistral's templates accept only ids of nine letters and digits.
        let id = Alphanumeric.sample_string(&mut rand::rng(), 9);
        Self { index, id: Some(id), name: Some(name.into()), arguments: String::new() }
    }
}

impl Answer {
    /// Adds the piece that follows it.
    pub fn append(&mut self, next: Self) {
        self.text += &next.text;
        self.reasoning += &next.reasoning;
        for piece in next.tool_calls {
            match self.tool_calls.last_mut() {
                Some(last) if last.index == piece.index => last.arguments += &piece.arguments,
                _ => self.tool_calls.push(piece),
            }
        }
    }
}

/// Where a prompt leaves the answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// The model may open its reasoning.
    MayReason,
    /// The prompt has opened it.
    Reasoning,
    /// It is over, or there is none.
    Answering,
    /// Within the reasoning that a final message began.
    AmidReasoning,
    /// Within the text of a final message.
    AmidText,
}

impl Start {
    /// Whether the answer goes on from a final message.
    pub fn is_amid(self) -> bool {
        matches!(self, Self::AmidReasoning | Self::AmidText)
    }

    /// Without a grammar, a model that was told not to reason may do so all the same.
    pub fn when_free(self) -> Self {
        if self == Self::Answering { Self::MayReason } else { self }
    }
}

/// What to look for in an answer.
pub struct Expected {
    pub syntax: Syntax,
    pub start: Start,
    /// The tools that may be called. Without any, what looks like a call is text.
    pub tools: Vec<Arc<Tool>>,
    /// The answer is over after its first call.
    pub is_single: bool,
    /// Under a grammar the engine keeps the space that SentencePiece puts before an answer.
    pub drops_space: bool,
}

/// Takes one answer apart. The result is the same however the text is cut.
pub struct Parser {
    /// `None` once it has ended.
    reading: Option<Pin<Box<dyn Future<Output = ()> + Send + Sync>>>,
    mailbox: Arc<Mutex<Mailbox>>,
}

impl Parser {
    pub(super) fn new(expected: Expected) -> Self {
        let mailbox = Arc::default();
        let mut reader = Reader::new(Arc::clone(&mailbox));
        let reading = async move {
            read(&mut reader, &expected).await;
            reader.hand_over();
        };
        let mut parser = Self { reading: Some(Box::pin(reading)), mailbox };
        parser.push("", None);
        parser
    }

    /// Takes the next piece of text, in which the syntax's control tokens are spelled out, and returns what it settles.
    /// The last piece comes with an `ending`.
    pub fn push(&mut self, text: &str, ending: Option<Ending>) -> Answer {
        let Some(reading) = &mut self.reading else { return Answer::default() };
        let mut mailbox = open(&self.mailbox);
        mailbox.input.push_str(text);
        mailbox.ending = ending;
        drop(mailbox);
        if reading.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
            self.reading = None;
        }
        std::mem::take(&mut open(&self.mailbox).output)
    }

    /// Whether the answer is over, whatever else the model would write.
    pub fn is_done(&self) -> bool {
        self.reading.is_none()
    }

    /// Whether a call has begun.
    pub fn has_calls(&self) -> bool {
        open(&self.mailbox).progress.calls > 0
    }

    /// The number of the stretch of reasoning that the text is in, if it is in one.
    pub fn reasoning(&self) -> Option<usize> {
        let progress = open(&self.mailbox).progress;
        progress.is_reasoning.then_some(progress.reasonings)
    }
}

async fn read(reader: &mut Reader, expected: &Expected) {
    if matches!(expected.start, Start::Reasoning | Start::AmidReasoning) {
        reader.begin_reasoning();
    }
    if expected.drops_space {
        reader.accept(" ").await;
    }
    if expected.syntax.has_channels() {
        return channels::read(reader, expected).await;
    }
    let ReasoningSyntax { text_open, text_close, .. } = expected.syntax.reasoning;
    read_reasoning(reader, expected).await;
    let is_wrapped = !text_open.is_empty() && reader.look_ahead(&[text_open]).await.is_some();
    if is_wrapped {
        reader.closing(text_open).await;
        reader.space().await;
    }

    let mut calls = Calls::new(expected);
    let open = if expected.tools.is_empty() { "" } else { expected.syntax.calls.open };
    if open.is_empty() && !expected.tools.is_empty() && expected.start != Start::AmidText {
        let start = reader.at;
        reader.accept(PYTHON_TAG).await;
        match calls.group(reader).await {
            true if expected.is_single => return,
            true => drop(reader.space().await),
            false => reader.at = start,
        }
    }
    let marks = [open, if is_wrapped { text_close } else { "" }];
    while let Some((mark, start)) = reader.until(&marks, Sink::Text).await {
        let after = reader.at;
        if marks[mark] != open || calls.group(reader).await {
            if expected.is_single && reader.progress.calls > 0 {
                return;
            }
            reader.space().await;
        } else if !reader.is_cut_off().await {
            // It only looked like a call.
            reader.at = after;
            reader.emit_since(start, Sink::Text);
        }
    }
}

async fn read_reasoning(reader: &mut Reader, Expected { syntax, start, .. }: &Expected) {
    let ReasoningSyntax { open, close, .. } = syntax.reasoning;
    match start {
        Start::Answering | Start::AmidText => return,
        Start::AmidReasoning => {}
        Start::Reasoning | Start::MayReason => {
            let before = reader.at;
            // Where the prompt has opened it, a model may do so again.
            reader.space().await;
            let is_opened = if syntax.reasons { reader.tag(open).await } else { reader.accept(open.trim()).await };
            if !is_opened && *start == Start::MayReason {
                reader.at = before;
                return;
            }
        }
    }
    reader.reason_until(&[close], *start != Start::AmidReasoning).await;
    if reader.accept("\n").await {
        reader.accept("\n").await;
    }
}
