//! Opens a request for new tokens.

use std::sync::Arc;

use napi::bindgen_prelude::{Either3, Uint32Array};
use napi_derive::napi;
use tokenloom_core::transformer::engine::{Delivery, Event, Input, Listener, Request};
use tokenloom_core::transformer::tokenizer::Prompt;

use super::NativeModel;
use super::adapter::NativeAdapter;
use super::events::{NativeEvent, NativeEvents};
use super::request::{NativeGenerationOptions, NativeRequest};
use crate::boundary::guarded;
use crate::tokenizer::NativeConversation;

pub(super) fn listener(events: &NativeEvents, id: f64, wants_queued: bool) -> Listener {
    let queue = Arc::clone(&events.queue);
    Arc::new(move |event| {
        if wants_queued || !matches!(&event, Event::Queued { warnings, .. } if warnings.is_empty()) {
            queue.push(NativeEvent::new(id, event));
        }
    })
}

#[napi]
impl NativeModel {
    /// See [`Engine::submit`]. `generate` gets one chunk. Only `submit`, or a request with warnings, is told that it is queued.
    #[napi]
    pub fn submit(
        &self,
        input: Either3<String, Uint32Array, &NativeConversation>,
        options: NativeGenerationOptions,
        adapter: Option<&NativeAdapter>,
        #[napi(ts_arg_type = "'generate' | 'stream' | 'submit'")] mode: String,
        events: &NativeEvents,
        id: f64,
    ) -> napi::Result<NativeRequest> {
        guarded(|| {
            let input = match input {
                Either3::A(text) => Prompt::Text(text).into(),
                Either3::B(ids) => Prompt::Ids(ids.to_vec()).into(),
                Either3::C(chat) => Input::Chat(Arc::clone(&chat.inner)),
            };
            let delivery = if mode == "generate" { Delivery::Whole } else { Delivery::Streamed };
            let request =
                Request { adapter: adapter.map(NativeAdapter::get).transpose()?, ..options.into_request(input) };
            let listener = listener(events, id, mode == "submit");
            Ok(NativeRequest { handle: self.engine.submit(request, delivery, listener)? })
        })
    }
}
