//! An answer as a blocking iterator, for callers in Rust.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use super::request::{Chunk, Event, Listener};
use super::shared::RequestHandle;
use crate::Result;

/// The chunks of an answer. The last has the summary. Dropping the stream cancels the request.
pub struct Stream {
    pub(super) handle: RequestHandle,
    pub(super) events: Receiver<Event>,
}

/// A listener, and the events that it gets. They end when the engine lets go of the listener.
pub(super) fn event_channel() -> (Listener, Receiver<Event>) {
    let (sender, events) = channel();
    // Sending fails only when the reader has left.
    (Arc::new(move |event| drop(sender.send(event))), events)
}

impl Iterator for Stream {
    type Item = Result<Chunk>;

    fn next(&mut self) -> Option<Self::Item> {
        self.events.iter().find_map(|event| match event {
            Event::Chunk(chunk) => {
                self.handle.mark_read(chunk.tokens.len());
                Some(Ok(chunk))
            }
            Event::Failed(error) => Some(Err(error)),
            Event::Queued { warnings, .. } => {
                warnings.iter().for_each(|warning| tracing::warn!(warning));
                None
            }
            Event::Logits { .. } => None,
        })
    }
}
