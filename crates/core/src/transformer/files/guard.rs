//! Keeps the process alive when a mapped file shrinks. Unix answers a read past a file's end with SIGBUS; here the
//! mapping turns into zeros instead, and its owner can ask whether that happened. Windows does not let such a file shrink.
#![allow(unsafe_code, reason = "handles a signal")]

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// A signal handler can take no lock, so the mappings are in a fixed table.
static SLOTS: [Slot; 4096] =
    [const { Slot { start: AtomicUsize::new(0), len: AtomicUsize::new(0), is_lost: AtomicBool::new(false) } }; 4096];

struct Slot {
    /// 0 in a free slot.
    start: AtomicUsize,
    len: AtomicUsize,
    is_lost: AtomicBool,
}

/// Watches one mapping, if a slot is free.
pub(super) struct Guard(Option<&'static Slot>);

impl Guard {
    /// # Safety
    /// `mapping` must be a whole read-only mapping that outlives the guard.
    pub unsafe fn new(mapping: &[u8]) -> Self {
        #[cfg(unix)]
        handler::install();
        let claim = |slot: &&Slot| slot.start.compare_exchange(0, mapping.as_ptr().addr(), SeqCst, SeqCst).is_ok();
        Self(SLOTS.iter().find(claim).inspect(|slot| slot.len.store(mapping.len(), SeqCst)))
    }

    /// Whether the mapping has turned into zeros.
    pub fn is_lost(&self) -> bool {
        self.0.is_some_and(|slot| slot.is_lost.load(SeqCst))
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if let Some(slot) = self.0 {
            slot.len.store(0, SeqCst);
            slot.is_lost.store(false, SeqCst);
            slot.start.store(0, SeqCst);
        }
    }
}

#[cfg(unix)]
mod handler {
    use std::ffi::{c_int, c_void};
    use std::mem::{transmute, zeroed};
    use std::ptr::null_mut;
    use std::sync::OnceLock;

    use libc::{SA_ONSTACK, SA_SIGINFO, SIG_DFL, SIG_IGN, SIGBUS, sigaction, siginfo_t};

    use super::{SLOTS, SeqCst};

    type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

    static PREVIOUS: OnceLock<sigaction> = OnceLock::new();

    pub fn install() {
        // SAFETY: zeros are a valid `sigaction`, and the handler has the signature that SA_SIGINFO asks for.
        PREVIOUS.get_or_init(|| unsafe {
            let (mut ours, mut previous): (sigaction, sigaction) = zeroed();
            (ours.sa_sigaction, ours.sa_flags) = (on_bus_error as Handler as usize, SA_SIGINFO | SA_ONSTACK);
            sigaction(SIGBUS, &ours, &mut previous);
            previous
        });
    }

    /// Replaces the guarded mapping that holds `address`, if there is one.
    fn blank(address: usize) -> bool {
        SLOTS.iter().any(|slot| {
            let (start, len) = (slot.start.load(SeqCst), slot.len.load(SeqCst));
            // The second look rules out a slot that changed hands between the two loads.
            if address.wrapping_sub(start) >= len || slot.start.load(SeqCst) != start {
                return false;
            }
            slot.is_lost.store(true, SeqCst);
            let flags = libc::MAP_PRIVATE | libc::MAP_ANON | libc::MAP_FIXED;
            // SAFETY: the faulting thread borrows this mapping, so it is still there. It stays readable throughout.
            unsafe { libc::mmap(start as *mut c_void, len, libc::PROT_READ, flags, -1, 0) != libc::MAP_FAILED }
        })
    }

    extern "C" fn on_bus_error(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
        // SAFETY: the system passes a valid `info`, and an earlier handler is called in the form that its flags state.
        unsafe {
            if blank((*info).si_addr().addr()) {
                return;
            }
            match PREVIOUS.get().map_or((SIG_DFL, 0), |previous| (previous.sa_sigaction, previous.sa_flags)) {
                (SIG_DFL | SIG_IGN, _) => {
                    sigaction(signal, &zeroed(), null_mut());
                    libc::raise(signal);
                }
                (handler, flags) if flags & SA_SIGINFO != 0 => {
                    transmute::<usize, Handler>(handler)(signal, info, context)
                }
                (handler, _) => transmute::<usize, extern "C" fn(c_int)>(handler)(signal),
            }
        }
    }
}
