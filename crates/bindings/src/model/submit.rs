//! Opens a request for new tokens.

use std::sync::Arc;

use napi_derive::napi;
use tokenloom_core::transformer::engine::{Delivery, Event, Listener};

use super::NativeModel;
use super::events::{NativeEvent, NativeEvents};
use super::request::{NativeGenerationOptions, NativeRequest};
use crate::boundary::guarded;
use crate::tokenizer::NativePrompt;

pub(super) fn listener(events: &NativeEvents, id: f64, wants_queued: bool) -> Listener {
    let queue = Arc::clone(&events.queue);
    Arc::new(move |event| {
        if wants_queued || !matches!(event, Event::Queued) {
            queue.push(NativeEvent::new(id, event));
        }
    })
}

#[napi]
impl NativeModel {
    /// See [`Engine::submit`]. `mode` is `generate`, `stream`, or `submit`, which also reports that it is queued.
    #[napi]
    pub fn submit(
        &self,
        prompt: NativePrompt,
        options: NativeGenerationOptions,
        mode: String,
        events: &NativeEvents,
        id: f64,
    ) -> napi::Result<NativeRequest> {
        guarded(|| {
            let delivery = if mode == "generate" { Delivery::Whole } else { Delivery::Streamed };
            let (request, listener) = (options.into_request(prompt.into()), listener(events, id, mode == "submit"));
            Ok(NativeRequest { handle: self.engine.submit(request, delivery, listener)? })
        })
    }
}
