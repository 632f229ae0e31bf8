//! How errors and panics cross into JavaScript, and how slow work leaves its thread.

use napi::bindgen_prelude::{PromiseRaw, ToNapiValue};
use napi::{Env, JsValue};
use tokenloom_core::{Error, Result, catch_panic, error};

/// A rejected promise cannot carry a custom code, so the code travels in the message and `src/addon/` unpacks it.
pub fn to_js_error(error: Error) -> napi::Error {
    napi::Error::from_reason(format!("[{}] {}", error.code.as_str(), error.message))
}

/// Runs the body of a synchronous export. A panic that left it would abort the process.
pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> napi::Result<T> {
    catch_panic(work).map_err(to_js_error)
}

/// Runs `work` on a thread of its own, never libuv's pool, and returns a promise of its result.
pub fn in_background<'env, T: ToNapiValue + Send + 'static>(
    env: &'env Env,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> napi::Result<PromiseRaw<'env, T>> {
    // The thread starts first: a deferred that is dropped unsettled would keep the process alive.
    let (hand_over, receive) = std::sync::mpsc::channel::<Box<dyn FnOnce(Result<T>) + Send>>();
    std::thread::Builder::new()
        .name("tokenloom-task".into())
        .spawn(move || {
            if let Ok(settle) = receive.recv() {
                settle(catch_panic(work));
            }
        })
        .map_err(|cause| to_js_error(error!(OutOfMemory, "cannot start a thread: {cause}")))?;
    let (deferred, promise) = env.create_deferred()?;
    let settle = move |result: Result<T>| deferred.resolve(move |_| result.map_err(to_js_error));
    hand_over.send(Box::new(settle)).map_err(|_| to_js_error(error!(Internal, "a task's thread ended early")))?;
    Ok(PromiseRaw::new(env.raw(), promise.raw()))
}
