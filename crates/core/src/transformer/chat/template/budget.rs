//! Bounds a template's steps, memory and time. A template comes with a download, or with a request.
//!
//! minijinja's fuel pays for each instruction and for the bytes that it makes, but not for what lists share: a list of
//! a list twice over, forty times, is small, and takes for ever to compare or print. So the compiled instructions get
//! guards, which weigh each container that is built and look at the clock.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use minijinja::machinery::{Instruction, Instructions, Token, tokenize};
use minijinja::tests::is_sameas;
use minijinja::value::{Rest, ValueKind};
use minijinja::{Environment, Error, ErrorKind, State, Value};

use crate::ensure;

/// One step pays for an instruction, or for 64 bytes.
const STEPS: u64 = 2_000_000;
const TIME: Duration = Duration::from_millis(400);
/// A long conversation gets up to three times the budget, in proportion to its size up to this.
const LONG_INPUT_BYTES: usize = 500_000;
/// The most that a value may weigh: its bytes of text, and [`ITEM_BYTES`] for each item, counted as often as it occurs.
pub const MAX_VALUE_BYTES: usize = 40 << 20;
const ITEM_BYTES: usize = 32;
const MAX_DEPTH: usize = 256;
/// The most namespaces inside other values.
const MAX_HELD: usize = 256;
const MAX_SOURCE_BYTES: usize = 256 << 10;
/// The compiler's work grows with the square of an expression's length.
const MAX_TAG_TOKENS: usize = 2000;

/// The names of the guards, which no template can spell.
const TICK: &str = "$tick";
const WEIGH: &str = "$weigh";
const WEIGH_MEMBER: &str = "$member";
const CHECK_TARGET: &str = "$target";
/// Filters that give no more than they got. Templates run them over all the messages, for each message.
const SELECTING: &[&str] = &["d", "default", "first", "last", "list", "reject", "rejectattr", "select", "selectattr"];
const COMPARING: &[&str] = &["eq", "equalto", "==", "ne", "!=", "lt", "<", "le", "<=", "gt", ">", "ge", ">=", "in"];

pub fn overdrawn() -> String {
    format!("it takes over {STEPS} steps, or too much memory or time")
}

pub fn too_costly() -> Error {
    ErrorKind::OutOfFuel.into()
}

/// Refuses a source that would be too costly to compile.
pub fn check_source(source: &str) -> crate::Result<()> {
    let bytes = source.len();
    ensure!(bytes <= MAX_SOURCE_BYTES, InvalidArgument, "has {bytes} bytes; the limit is {MAX_SOURCE_BYTES}");
    let mut length = 0;
    for (token, _) in tokenize(source, false, Default::default()).map_while(Result::ok) {
        length = if matches!(token, Token::BlockStart | Token::VariableStart) { 0 } else { length + 1 };
        ensure!(length <= MAX_TAG_TOKENS, InvalidArgument, "has a tag of over {MAX_TAG_TOKENS} parts");
    }
    Ok(())
}

/// `plain` with the guards put in.
pub fn guarded<'source>(plain: &Instructions<'source>) -> Instructions<'source> {
    use Instruction::*;
    let guard = |name| [DupTop, PerformTest(name, Some(1), !0), DiscardTop];
    let (mut guarded, mut places) = (Instructions::new(plain.name(), plain.source()), Vec::new());
    let numbered = (0..).map_while(|index| Some((index, plain.get(index)?)));
    let targets: HashSet<u32> =
        numbered.clone().filter_map(|(_, step)| target_of(&mut step.clone()).copied()).collect();
    let has_safe_strings = numbered.clone().any(|(_, step)| matches!(step, ApplyFilter("safe" | "escape" | "e", ..)));
    // Whether the last operand is a string in the source, which makes an operation cheap.
    let mut follows_text = false;
    for (index, instruction) in numbered {
        follows_text &= !targets.contains(&index);
        let mut steps = vec![instruction.clone()];
        match instruction {
            // minijinja would spell floats and lists in its own way.
            StringConcat => steps = vec![ApplyFilter("~", Some(2), !0)],
            // Python escapes what is added to a safe string. Few templates have any, and the filter is slower.
            Add if has_safe_strings => steps = [&[ApplyFilter("+", Some(2), !0)][..], &guard(WEIGH)].concat(),
            // In Python, a map's methods hide its keys.
            GetAttr(name @ ("items" | "keys" | "values" | "get")) => {
                steps = vec![LoadConst((*name).into()), ApplyFilter(".", Some(2), !0)];
            }
            SetAttr(_) => steps = [&[Swap][..], &guard(WEIGH_MEMBER), &[Swap], &guard(CHECK_TARGET), &steps].concat(),
            ApplyFilter(name, ..) if SELECTING.contains(name) => steps.extend(guard(TICK)),
            Add | Eq | Ne | GetItem if follows_text => {}
            Add | Mul | BuildList(_) | BuildTuple(_) | BuildMap(_) | ApplyFilter(..) => steps.extend(guard(WEIGH)),
            CallFunction(..) | CallObject(_) | CallMethod(..) => steps.extend(guard(WEIGH)),
            Eq | Ne | Lt | Lte | Gt | Gte | In | CompareAndPreserve(_) | GetItem | Slice => steps.extend(guard(TICK)),
            PerformTest("lower" | "upper" | "startingwith" | "endingwith", ..) => steps.extend(guard(TICK)),
            PushLoop(_) => steps = [&guard(TICK)[..], &steps].concat(),
            Iterate(_) => steps.extend(guard(TICK)),
            _ => {}
        }
        follows_text = matches!(instruction, LoadConst(value) if value.as_str().is_some());
        let line = plain.get_line(index).unwrap_or(0) as u16;
        let added: Vec<u32> = steps.into_iter().map(|step| guarded.add_with_line(step, line)).collect();
        places.push(added[0]);
    }
    let end = guarded.add(EmitRaw(""));
    for index in 0..end {
        if let Some(target) = guarded.get_mut(index).and_then(target_of) {
            *target = places.get(*target as usize).copied().unwrap_or(end);
        }
    }
    guarded
}

fn target_of<'a>(instruction: &'a mut Instruction) -> Option<&'a mut u32> {
    use Instruction::*;
    match instruction {
        Iterate(target) | Jump(target) | JumpIfFalse(target) | BuildMacro(_, target, _) => Some(target),
        JumpIfFalseOrPop(target) | JumpIfTrueOrPop(target) => Some(target),
        _ => None,
    }
}

/// Gives `environment` its fuel and its guards, for one rendering on this thread.
pub fn install(environment: &mut Environment, input_bytes: usize) {
    let scale = 1.0 + 2.0 * input_bytes.min(LONG_INPUT_BYTES) as f64 / LONG_INPUT_BYTES as f64;
    environment.set_fuel(Some((STEPS as f64 * scale) as u64));
    let clock = Clock { started: Instant::now(), worked: thread_time(), limit: TIME.mul_f64(scale) };
    environment.add_test(TICK, move |_: &Value| clock.check());
    let [scales, of_members, of_targets] = std::array::from_fn({
        let scales = Arc::new(Scales::default());
        move |_| Arc::clone(&scales)
    });
    environment.add_test(WEIGH, move |value: &Value| scales.weigh(value, 0, &mut 0).and_then(|()| clock.check()));
    environment.add_test(WEIGH_MEMBER, move |value: &Value| {
        if is_namespace(value) { of_members.weigh(value, 1, &mut 0) } else { Ok(()) }.and_then(|()| clock.check())
    });
    environment.add_test(CHECK_TARGET, move |namespace: &Value| match of_targets.holds(namespace) {
        true => Err(Error::new(ErrorKind::InvalidOperation, "a namespace cannot change once another value holds it")),
        false => Ok(true),
    });
    // `select` runs these many times within one instruction.
    static PLAIN: LazyLock<Environment> = LazyLock::new(Environment::new);
    for &name in COMPARING {
        environment.add_test(name, move |operands: Rest<Value>| {
            clock.check().and_then(|_| PLAIN.empty_state().perform_test(name, &operands))
        });
    }
}

/// Pays for reading or making this many bytes.
pub fn charge(state: &State, bytes: usize) -> Result<(), Error> {
    state.consume_fuel(bytes as u64 / 64)
}

/// Pays for making this many items.
pub fn charge_items(state: &State, items: usize) -> Result<(), Error> {
    charge(state, items.saturating_mul(2 * ITEM_BYTES))
}

/// Weighs values. A namespace could grow after what holds it was weighed, or come to hold itself, so one that is held
/// can no longer change.
#[derive(Default)]
struct Scales {
    held: Mutex<Vec<Value>>,
}

pub fn is_namespace(value: &Value) -> bool {
    value.as_object().is_some_and(|object| object.type_name().ends_with("Namespace"))
}

impl Scales {
    fn weigh(&self, value: &Value, depth: usize, weight: &mut usize) -> Result<(), Error> {
        *weight += ITEM_BYTES + value.as_str().map_or(0, str::len);
        *weight += if is_namespace(value) { MAX_HELD } else { 0 };
        if depth > 0 && is_namespace(value) && !self.holds(value) {
            let mut held = self.held.lock().unwrap_or_else(PoisonError::into_inner);
            held.push(value.clone());
            *weight += if held.len() > MAX_HELD { MAX_VALUE_BYTES } else { 0 };
        }
        if *weight > MAX_VALUE_BYTES || depth > MAX_DEPTH {
            return Err(too_costly());
        }
        if matches!(value.kind(), ValueKind::Seq | ValueKind::Iterable | ValueKind::Map) {
            for item in value.try_iter().into_iter().flatten() {
                if value.kind() == ValueKind::Map {
                    self.weigh(&value.get_item(&item)?, depth + 1, weight)?;
                }
                self.weigh(&item, depth + 1, weight)?;
            }
        }
        Ok(())
    }

    fn holds(&self, namespace: &Value) -> bool {
        self.held.lock().unwrap_or_else(PoisonError::into_inner).iter().any(|held| is_sameas(held, namespace))
    }
}

/// Counts the thread's own time, so that a busy machine renders what an idle one does.
#[derive(Clone, Copy)]
struct Clock {
    started: Instant,
    worked: Option<Duration>,
    limit: Duration,
}

impl Clock {
    fn check(&self) -> Result<bool, Error> {
        // The wall's clock is the cheaper, and never behind.
        let is_late = self.started.elapsed() > self.limit
            && self.worked.zip(thread_time()).is_none_or(|(before, now)| now - before > self.limit);
        if is_late { Err(too_costly()) } else { Ok(true) }
    }
}

#[cfg(unix)]
#[allow(unsafe_code, reason = "reads a clock that std lacks")]
fn thread_time() -> Option<Duration> {
    // SAFETY: a `timespec` is plain integers, for which zeros are valid, and the call writes only to it.
    let (status, time) = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        (libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time), time)
    };
    (status == 0).then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

#[cfg(not(unix))]
fn thread_time() -> Option<Duration> {
    None
}
