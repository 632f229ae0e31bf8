//! The crate's one error type. Its codes are those of the JavaScript API.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// The kind of a failure, for callers to branch on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorCode {
    /// A file or folder does not exist.
    NotFound,
    /// A file is not what it claims to be.
    CorruptFile,
    /// A valid file uses something that is not implemented.
    Unsupported,
    /// An argument is out of range or has the wrong shape.
    InvalidArgument,
    /// A sequence does not fit in the context.
    ContextOverflow,
    /// Too many requests are waiting.
    QueueFull,
    /// The model or cache was disposed.
    Disposed,
    /// The memory limit would be passed, or an allocation failed.
    OutOfMemory,
    /// A bug in this crate.
    Internal,
}

impl ErrorCode {
    /// The code as JavaScript spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NotFound => "NOT_FOUND",
            Self::CorruptFile => "CORRUPT_FILE",
            Self::Unsupported => "UNSUPPORTED",
            Self::InvalidArgument => "INVALID_ARGUMENT",
            Self::ContextOverflow => "CONTEXT_OVERFLOW",
            Self::QueueFull => "QUEUE_FULL",
            Self::Disposed => "DISPOSED",
            Self::OutOfMemory => "OUT_OF_MEMORY",
            Self::Internal => "INTERNAL",
        }
    }
}

/// A failure, with a message that names its cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// The kind of failure.
    pub code: ErrorCode,
    /// What went wrong, for people to read.
    pub message: String,
}

/// The result of every fallible call in this crate.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// An error of the given kind.
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    /// Puts the place of the failure, such as a file or tensor name, before the message.
    pub fn within(self, place: impl std::fmt::Display) -> Self {
        Self::new(self.code, format!("{place}: {}", self.message))
    }
}

/// Builds an [`Error`]: `error!(CorruptFile, "tensor {name} is cut off")`.
#[macro_export]
macro_rules! error {
    ($code:ident, $($message:tt)+) => {
        $crate::Error::new($crate::ErrorCode::$code, format!($($message)+))
    };
}

/// Returns an [`Error`] unless the condition holds: `ensure!(heads > 0, CorruptFile, "no heads")`.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $code:ident, $($message:tt)+) => {
        if $condition {
        } else {
            return Err($crate::error!($code, $($message)+));
        }
    };
}

/// Runs `work`, turning a panic into an [`ErrorCode::Internal`] error.
pub fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let cause = payload.downcast_ref::<&str>().copied().or(payload.downcast_ref::<String>().map(String::as_str));
        Err(error!(Internal, "internal error, please report it: {}", cause.unwrap_or("unknown panic")))
    })
}
