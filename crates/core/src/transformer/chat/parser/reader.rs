//! Text that arrives in pieces, read as if it were all there.
//!
//! The parser is written as `async` functions, which serve here as coroutines: one waits wherever it needs more text,
//! and [`super::Parser`] polls it after each piece. So it cannot depend on how the text is cut.

use std::future::poll_fn;
use std::mem::take;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;

use super::{Answer, CallPiece};

/// How a text ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The model had finished.
    Whole,
    /// It was cut off, perhaps within a tag.
    CutOff,
}

/// What passes between the coroutine and its owner.
#[derive(Default)]
pub struct Mailbox {
    pub input: String,
    pub ending: Option<Ending>,
    pub output: Answer,
    pub progress: Progress,
}

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub calls: usize,
    /// The number of stretches of reasoning that have begun, and whether the last is still open.
    pub reasonings: usize,
    pub is_reasoning: bool,
}

pub fn open(mailbox: &Mutex<Mailbox>) -> MutexGuard<'_, Mailbox> {
    mailbox.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Where text goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Sink {
    Text,
    Reasoning,
    /// The arguments of the last call.
    Arguments,
    /// Kept for [`Reader::captured`].
    Captured,
}

#[derive(Default)]
pub struct Reader {
    text: String,
    /// The place in the text. Set it to an earlier one to go back.
    pub at: usize,
    ending: Option<Ending>,
    output: Answer,
    captured: String,
    pub progress: Progress,
    mailbox: Arc<Mutex<Mailbox>>,
}

impl Reader {
    pub fn new(mailbox: Arc<Mutex<Mailbox>>) -> Self {
        Self { mailbox, ..Self::default() }
    }

    /// A reader of a text that is all there.
    pub fn over(text: &str) -> Self {
        Self { text: text.into(), ending: Some(Ending::Whole), ..Self::default() }
    }

    /// Passes on what has been read.
    pub fn hand_over(&mut self) {
        let mut mailbox = open(&self.mailbox);
        mailbox.output.append(take(&mut self.output));
        mailbox.progress = self.progress;
    }

    /// Waits for more text. Returns false at its end.
    async fn more(&mut self) -> bool {
        if self.ending.is_some() {
            return false;
        }
        self.hand_over();
        poll_fn(|_| {
            let mut mailbox = open(&self.mailbox);
            self.ending = mailbox.ending;
            let input = take(&mut mailbox.input);
            self.text.push_str(&input);
            if input.is_empty() && self.ending.is_none() { Poll::Pending } else { Poll::Ready(true) }
        })
        .await
    }

    fn rest(&self) -> &str {
        self.text.get(self.at..).unwrap_or_default()
    }

    /// The text from an earlier place up to this one.
    pub fn since(&self, start: usize) -> &str {
        self.text.get(start..self.at.min(self.text.len())).unwrap_or_default()
    }

    pub async fn peek(&mut self) -> Option<char> {
        while self.rest().is_empty() && self.more().await {}
        self.rest().chars().next()
    }

    pub async fn next(&mut self) -> Option<char> {
        self.peek().await.inspect(|character| self.at += character.len_utf8())
    }

    /// Whether nothing follows because the text was cut off here.
    pub async fn is_cut_off(&mut self) -> bool {
        self.peek().await.is_none() && self.ending == Some(Ending::CutOff)
    }

    /// Moves past `literal` if it comes next.
    pub async fn accept(&mut self, literal: &str) -> bool {
        while self.rest().len() < literal.len() && literal.starts_with(self.rest()) && self.more().await {}
        let is_next = self.rest().starts_with(literal);
        self.at += if is_next { literal.len() } else { 0 };
        is_next
    }

    /// Like [`Self::accept`], for a mark without the white space around it. What a cut leaves of one is dropped.
    pub async fn tag(&mut self, mark: &str) -> bool {
        self.first_of(&[mark]).await.is_some()
    }

    /// Like [`Self::tag`], for whichever of `marks` comes next. An empty one never does.
    pub async fn first_of(&mut self, marks: &[&str]) -> Option<usize> {
        for (index, mark) in marks.iter().map(|mark| mark.trim()).enumerate() {
            if !mark.is_empty() && self.accept(mark).await {
                return Some(index);
            }
        }
        if self.ending == Some(Ending::CutOff) && marks.iter().any(|mark| mark.trim().starts_with(self.rest())) {
            self.text.truncate(self.at);
        }
        None
    }

    /// Which of `marks` comes next, after any white space. The place stays.
    pub async fn look_ahead(&mut self, marks: &[&str]) -> Option<usize> {
        let start = self.at;
        self.space().await;
        let found = self.first_of(marks).await;
        self.at = start;
        found
    }

    /// Moves past a closing `mark` and the white space before it, or past as much of it as ends the text.
    pub async fn closing(&mut self, mark: &str) -> bool {
        let (start, mark) = (self.at, mark.trim());
        if mark.is_empty() {
            return false;
        }
        self.space().await;
        let is_whole = self.accept(mark).await;
        if !is_whole {
            self.at = if self.ending.is_some() && mark.starts_with(self.rest()) { self.text.len() } else { start };
        }
        is_whole
    }

    /// Reads characters while `fits` holds.
    pub async fn span(&mut self, fits: impl Fn(char) -> bool) -> String {
        let start = self.at;
        while let Some(character) = self.peek().await.filter(|&character| fits(character)) {
            self.at += character.len_utf8();
        }
        self.since(start).into()
    }

    pub async fn space(&mut self) -> String {
        self.span(char::is_whitespace).await
    }

    /// Passes text to `sink` until one of `marks`, and moves past that. Returns which it was, and where the white space
    /// before it began, which is not passed on; or `None` if the text ended first.
    pub async fn until(&mut self, marks: &[&str], sink: Sink) -> Option<(usize, usize)> {
        let has_marks = marks.iter().any(|mark| !mark.is_empty());
        loop {
            let start = self.at;
            if has_marks {
                self.space().await;
                if let Some(index) = self.first_of(marks).await {
                    return Some((index, start));
                }
            }
            let is_over = self.next().await.is_none();
            self.emit_since(start, sink);
            if is_over {
                return None;
            }
        }
    }

    pub fn emit_since(&mut self, start: usize, sink: Sink) {
        let text = take(&mut self.text);
        self.emit(sink, text.get(start..self.at.min(text.len())).unwrap_or_default());
        self.text = text;
    }

    pub fn emit(&mut self, sink: Sink, text: &str) {
        match sink {
            _ if text.is_empty() => {}
            Sink::Text => self.output.text.push_str(text),
            Sink::Reasoning => self.output.reasoning.push_str(text),
            Sink::Captured => self.captured.push_str(text),
            Sink::Arguments => {
                if self.output.tool_calls.is_empty() {
                    self.output.tool_calls.push(CallPiece { index: self.progress.calls - 1, ..CallPiece::default() });
                }
                self.output.tool_calls.last_mut().into_iter().for_each(|piece| piece.arguments.push_str(text));
            }
        }
    }

    /// Passes on a character of a JSON string.
    pub fn emit_escaped(&mut self, sink: Sink, character: char) {
        let quoted = serde_json::Value::from(character.to_string()).to_string();
        self.emit(sink, &quoted[1..quoted.len() - 1]);
    }

    pub fn captured(&mut self) -> String {
        take(&mut self.captured)
    }

    pub fn begin_call(&mut self, name: &str) {
        self.output.tool_calls.push(CallPiece::first(self.progress.calls, name));
        self.progress.calls += 1;
    }

    pub fn begin_reasoning(&mut self) {
        self.progress.reasonings += usize::from(!std::mem::replace(&mut self.progress.is_reasoning, true));
    }

    /// Passes reasoning on until one of `marks`, as [`Self::until`] does.
    pub async fn reason_until(&mut self, marks: &[&str], skips_space: bool) -> Option<(usize, usize)> {
        self.begin_reasoning();
        if skips_space {
            self.space().await;
        }
        let end = self.until(marks, Sink::Reasoning).await;
        self.progress.is_reasoning = false;
        end
    }
}
