//! Ends a text at its first stop string, and holds back what may turn out to begin one.

use crate::{Result, ensure};

/// The most stop strings of a request. With the next limit it bounds the work for each token.
const MAX_STOPS: usize = 256;
/// The longest stop string.
const MAX_STOP_BYTES: usize = 1024;

/// Filters a text that arrives in pieces.
pub struct StopMatcher {
    stops: Vec<String>,
    held: String,
    /// The stop string stays in the text.
    includes_stop: bool,
    found: Option<String>,
}

impl StopMatcher {
    /// A matcher for these strings, none of which may be empty.
    pub fn new(stops: Vec<String>) -> Result<Self> {
        let count = stops.len();
        ensure!(count <= MAX_STOPS, InvalidArgument, "there are {count} stop strings, but the limit is {MAX_STOPS}");
        for bytes in stops.iter().map(String::len) {
            ensure!(bytes > 0, InvalidArgument, "a stop string is empty");
            let fits = bytes <= MAX_STOP_BYTES;
            ensure!(fits, InvalidArgument, "a stop string has {bytes} bytes, but the limit is {MAX_STOP_BYTES}");
        }
        Ok(Self { stops, held: String::new(), includes_stop: false, found: None })
    }

    /// Makes the text end after its stop string, not before it.
    pub fn including_stop(self, includes_stop: bool) -> Self {
        Self { includes_stop, ..self }
    }

    /// Ends the text here, if `bytes` are a stop string that is to be left out.
    pub fn stop_at(&mut self, bytes: &[u8]) -> bool {
        self.found = self.stops.iter().find(|stop| !self.includes_stop && stop.as_bytes() == bytes).cloned();
        self.found.is_some()
    }

    /// Whether `text` is part of a stop string.
    pub fn mentions(&self, text: &str) -> bool {
        self.stops.iter().any(|stop| stop.contains(text))
    }

    /// Takes the next piece, and appends to `released` what can no longer be part of a stop string.
    /// Returns true once one is found.
    pub fn push(&mut self, piece: &str, released: &mut String) -> bool {
        self.held.push_str(piece);
        // The stop string that ends first wins, so the result does not depend on how the text is cut.
        let found = self.stops.iter().filter_map(|stop| self.held.find(stop).map(|start| (start + stop.len(), start)));
        if let Some((end, start)) = found.min() {
            released.push_str(&self.held[..if self.includes_stop { end } else { start }]);
            self.found = Some(self.held[start..end].into());
            self.held.clear();
            return true;
        }
        let begins_stop = |&start: &usize| self.stops.iter().any(|stop| stop.starts_with(&self.held[start..]));
        let safe = self.held.char_indices().map(|(start, _)| start).find(begins_stop).unwrap_or(self.held.len());
        released.push_str(&self.held[..safe]);
        self.held.drain(..safe);
        false
    }

    /// Ends the text, and releases what was held. Returns the stop string that ended it, if one did.
    pub fn finish(&mut self, released: &mut String) -> Option<String> {
        released.push_str(&std::mem::take(&mut self.held));
        self.found.take()
    }
}
