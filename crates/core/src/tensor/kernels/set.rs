//! Choosing an instruction set at run time.

use crate::{Result, error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    Scalar,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

/// A set of kernels that this CPU can run. Holding one proves that the CPU was checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KernelSet {
    level: Level,
    int_dot: bool,
    /// BF16 products on x86, and i8mm on ARM.
    extra_dot: bool,
}

impl std::fmt::Display for KernelSet {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let names = if cfg!(target_arch = "aarch64") { ["+sdot", "+i8mm"] } else { ["+vnni", "+bf16"] };
        write!(
            out,
            "{}{}{}",
            self.name(),
            if self.int_dot { names[0] } else { "" },
            if self.extra_dot { names[1] } else { "" }
        )
    }
}

impl KernelSet {
    /// The portable kernels.
    pub const SCALAR: Self = Self { level: Level::Scalar, int_dot: false, extra_dot: false };

    /// Every set that this CPU runs, with and without its optional instructions, from the slowest to the fastest.
    pub fn available() -> Vec<Self> {
        let mut sets = vec![Self::SCALAR];
        let mut offer = |present: bool, level, int_dot, extra_dot| {
            sets.extend(present.then_some(Self { level, int_dot, extra_dot }))
        };
        #[cfg(target_arch = "x86_64")]
        {
            use std::arch::is_x86_feature_detected as has;
            let avx2 = has!("avx2") && has!("fma") && has!("f16c");
            let avx512 = avx2 && has!("avx512f") && has!("avx512bw") && has!("avx512dq") && has!("avx512vl");
            offer(avx2, Level::Avx2, false, false);
            offer(avx2 && has!("avxvnni"), Level::Avx2, true, false);
            offer(avx512, Level::Avx512, false, false);
            offer(avx512 && has!("avx512vnni"), Level::Avx512, true, false);
            offer(avx512 && has!("avx512vnni") && has!("avx512bf16"), Level::Avx512, true, true);
        }
        #[cfg(target_arch = "aarch64")]
        {
            use std::arch::is_aarch64_feature_detected as has;
            offer(has!("neon"), Level::Neon, false, false);
            offer(has!("neon") && has!("dotprod"), Level::Neon, true, false);
            offer(has!("neon") && has!("dotprod") && has!("i8mm"), Level::Neon, true, true);
        }
        sets
    }

    /// The fastest set, or the one that `TOKENLOOM_KERNEL` names.
    pub fn detect() -> Result<Self> {
        match std::env::var_os("TOKENLOOM_KERNEL").filter(|name| !name.is_empty()) {
            Some(name) => Self::named(name.to_string_lossy().trim()).map_err(|error| error.within("TOKENLOOM_KERNEL")),
            None => Ok(Self::available().pop().unwrap_or(Self::SCALAR)),
        }
    }

    /// The fastest set with this [`Self::name`], if the CPU has it.
    pub fn named(name: &str) -> Result<Self> {
        let sets = Self::available();
        sets.iter().rfind(|set| set.name().eq_ignore_ascii_case(name)).copied().ok_or_else(|| {
            let mut names: Vec<_> = sets.iter().map(|set| set.name()).collect();
            names.dedup();
            error!(InvalidArgument, "this CPU has no {name:?} kernels; it runs {}", names.join(", "))
        })
    }

    /// `scalar`, `avx2`, `avx512` or `neon`.
    pub fn name(self) -> &'static str {
        match self.level {
            Level::Scalar => "scalar",
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => "avx512",
            #[cfg(target_arch = "aarch64")]
            Level::Neon => "neon",
        }
    }

    #[inline]
    pub(crate) fn level(self) -> Level {
        self.level
    }

    /// Whether one instruction sums four byte products: VNNI or `sdot`.
    #[inline]
    pub fn has_int_dot(self) -> bool {
        self.int_dot
    }

    /// Whether BF16 weights are multiplied in BF16, which rounds activations to it too.
    #[inline]
    pub fn has_bf16_dot(self) -> bool {
        cfg!(target_arch = "x86_64") && self.extra_dot
    }

    /// Whether one instruction multiplies eight bytes of two rows with those of two tokens: ARM's i8mm.
    #[inline]
    pub fn has_matrix_dot(self) -> bool {
        cfg!(target_arch = "aarch64") && self.extra_dot
    }
}

/// Evaluates `$body` with `$isa` bound to the set's [`super::Isa`]. Optional instructions are off unless `int_dot` or
/// `bf16_dot` asks for them, so that other kernels are compiled once for each level.
macro_rules! with_isa {
    ($set:expr, $isa:ident => $body:expr) => {
        $crate::tensor::kernels::with_isa!(@ $set, false, false, $isa => $body)
    };
    ($set:expr, int_dot, $isa:ident => $body:expr) => {
        if $set.has_int_dot() { with_isa!(@ $set, true, false, $isa => $body) } else { with_isa!($set, $isa => $body) }
    };
    ($set:expr, bf16_dot, $isa:ident => $body:expr) => {
        if $set.has_bf16_dot() { with_isa!(@ $set, false, true, $isa => $body) } else { with_isa!($set, $isa => $body) }
    };
    (@ $set:expr, $int_dot:literal, $bf16_dot:literal, $isa:ident => $body:expr) => {{
        use $crate::tensor::kernels::{Level, isa};
        match $set.level() {
            Level::Scalar => {
                let $isa = isa::Scalar;
                $body
            }
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => {
                let $isa = isa::Avx2::<$int_dot>::of($set);
                $body
            }
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => {
                let $isa = isa::Avx512::<$int_dot, $bf16_dot>::of($set);
                $body
            }
            #[cfg(target_arch = "aarch64")]
            Level::Neon if $int_dot && $set.has_matrix_dot() => {
                let $isa = isa::Neon::<$int_dot, $int_dot>::of($set);
                $body
            }
            #[cfg(target_arch = "aarch64")]
            Level::Neon => {
                let $isa = isa::Neon::<$int_dot, false>::of($set);
                $body
            }
        }
    }};
}
pub(crate) use with_isa;

/// Like [`with_isa`], with `$body` compiled for the instruction set. All that it calls must be `#[inline(always)]`.
macro_rules! dispatch {
    ($set:expr, $isa:ident => $body:expr) => {
        $crate::tensor::kernels::with_isa!($set, $isa => $crate::tensor::kernels::Isa::enter($isa, #[inline(always)] || $body))
    };
}
pub(crate) use dispatch;
