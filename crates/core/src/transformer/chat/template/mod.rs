//! Jinja as transformers runs it, within a budget.

mod budget;
mod python;
mod spelling;

use std::collections::{BTreeMap, HashSet};
use std::sync::LazyLock;

use chrono::NaiveDateTime;
use fancy_regex::Regex;
use minijinja::machinery::{CodeGenerator, Instruction, Instructions, eval, make_string_output, parse};
use minijinja::syntax::SyntaxConfig;
use minijinja::{AutoEscape, Environment, ErrorKind, Value};
pub use spelling::WholeNumber;

use crate::{Error, Result, error};

/// A template's source, as Jinja reads it. The messages of its errors go after the template's name.
pub struct Source(String);

impl Source {
    pub fn new(source: &str) -> Result<Self> {
        // transformers' own tag, which marks the assistant's text for training and otherwise only opens a scope.
        static GENERATION: LazyLock<Regex> =
            LazyLock::new(|| Regex::new(r"(\{%[-+]?\s*(?:end)?)generation(\s*[-+]?%\})").expect("a valid pattern"));
        budget::check_source(source)?;
        let source = source.replace("\r\n", "\n").replace('\r', "\n");
        Ok(Self(GENERATION.replace_all(&source, "${1}with${2}").into_owned()))
    }

    /// Compiling takes well under a millisecond, so nothing is cached.
    pub fn compile(&self) -> Result<Template<'_>> {
        let invalid = |cause: minijinja::Error| error!(InvalidArgument, "is not valid Jinja: {}", describe(&cause));
        let syntax = SyntaxConfig::builder().trim_blocks(true).lstrip_blocks(true).build().map_err(invalid)?;
        let tree = parse(&self.0, "template", syntax.clone()).map_err(invalid)?;
        let mut environment = Environment::empty();
        environment.set_syntax(syntax);
        let template = environment.template_from_str(&self.0).map_err(invalid)?;
        let mut generator = CodeGenerator::new("template", &self.0);
        generator.compile_stmt(&tree);
        let instructions = budget::guarded(&generator.finish().0);
        Ok(Template { source: &self.0, instructions, variables: template.undeclared_variables(false) })
    }
}

/// A compiled chat template.
pub struct Template<'source> {
    pub source: &'source str,
    instructions: Instructions<'source>,
    variables: HashSet<String>,
}

/// Why a template gave no text.
pub struct Failure {
    pub error: Error,
    /// Whether it ran out of its budget, so that there is no point in trying again.
    pub is_too_costly: bool,
}

impl Template<'_> {
    /// Whether it reads this variable of its caller's.
    pub fn reads(&self, variable: &str) -> bool {
        self.variables.contains(variable)
    }

    /// Whether it has `name` as an attribute or as a string, as it would to read that field of a message.
    pub fn names(&self, name: &str) -> bool {
        (0..).map_while(|index| self.instructions.get(index)).any(|instruction| match instruction {
            Instruction::GetAttr(attribute) => *attribute == name,
            Instruction::LoadConst(value) if value.as_object().is_some() => {
                value.try_iter().is_ok_and(|mut items| items.any(|item| item.as_str() == Some(name)))
            }
            Instruction::LoadConst(value) => value.as_str() == Some(name),
            _ => false,
        })
    }

    /// The text for `variables`, which came from `input_bytes` of JSON. `now` is what `strftime_now` sees.
    pub fn render(
        &self,
        variables: Value,
        input_bytes: usize,
        now: NaiveDateTime,
    ) -> std::result::Result<String, Failure> {
        let mut environment = Environment::new();
        python::install(&mut environment, now);
        budget::install(&mut environment, input_bytes);
        let (mut text, blocks) = (String::new(), BTreeMap::new());
        let output = &mut make_string_output(&mut text);
        let outcome = eval(&environment, &self.instructions, variables, &blocks, output, AutoEscape::None).map(drop);
        outcome.map(|()| text).map_err(|cause| {
            let is_too_costly = cause.kind() == ErrorKind::OutOfFuel;
            let reason = if is_too_costly { budget::overdrawn() } else { describe(&cause) };
            let error = error!(InvalidArgument, "the chat template cannot render these messages: {reason}");
            Failure { error, is_too_costly }
        })
    }
}

/// A template's own exception is its message alone.
fn describe(cause: &minijinja::Error) -> String {
    let detail = cause.detail().map(|detail| detail.chars().take(500).collect::<String>());
    match (cause.kind(), detail, cause.line()) {
        (python::RAISED, Some(message), _) => message,
        (kind, detail, line) => {
            let place = line.map(|line| format!(" (line {line})")).unwrap_or_default();
            format!("{}{place}", detail.unwrap_or_else(|| kind.to_string()))
        }
    }
}
