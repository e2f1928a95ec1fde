//! Warns about `INSITU_*` environment variables that no command reads.

use clap::{Arg, Command};

use crate::error::quoted;

const PREFIX: &str = "INSITU_";

/// Returns a warning for each `INSITU_*` variable that no subcommand of `command` reads, with the most similar known
/// name. Values are never shown, because they may be secrets.
pub(super) fn unknown_variables(command: fn() -> Command) -> Vec<String> {
    let (mut known, mut warnings) = (None, Vec::new());
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy();
        if !name.to_ascii_uppercase().starts_with(PREFIX)
            || is_for_tests(&name)
            || is_service_link(&name, &value.to_string_lossy())
        {
            continue;
        }
        let known = known.get_or_insert_with(|| known_variables(&command()));
        if known.iter().all(|variable| variable.name != name) {
            let nearest = nearest(known, &name);
            warnings.push(format!(
                "the variable {} is not a setting, and is ignored; the nearest is {nearest}",
                quoted(&name)
            ));
        }
    }
    warnings
}

/// Warns if `INSITU_LOG` is not a log level. Ordinary commands then use the default level. Servers do not call this:
/// they refuse to start instead.
pub(super) fn warn_of_unknown_log_level() {
    let level = std::env::var_os("INSITU_LOG").unwrap_or_default().to_string_lossy().into_owned();
    if !level.is_empty() && level.parse::<tracing::Level>().is_err() {
        tracing::warn!("INSITU_LOG is {}, and is ignored; use error, warn, info or debug", quoted(&level));
    }
}

/// A variable that some command reads.
struct Variable {
    name: String,
    /// The name that its flag would suggest, such as `INSITU_LOG_LEVEL` for `--log-level`, which reads `INSITU_LOG`.
    name_by_flag: Option<String>,
}

fn known_variables(command: &Command) -> Vec<Variable> {
    // These have no flag. Their modules read them directly, since they also apply to the library.
    let without_flag = [crate::simd::TIER_VARIABLE, crate::store::cache::IO_VARIABLE];
    let mut known = without_flag.map(|name| Variable { name: name.to_owned(), name_by_flag: None }).into();
    add_variables(command, &mut known);
    known
}

/// Appends the variables that `command` and all its subcommands read.
fn add_variables(command: &Command, known: &mut Vec<Variable>) {
    let variable = |argument: &Arg| {
        let name_by_flag = argument.get_long().map(|flag| PREFIX.to_owned() + &flag.to_uppercase().replace('-', "_"));
        Some(Variable { name: argument.get_env()?.to_string_lossy().into_owned(), name_by_flag })
    };
    known.extend(command.get_arguments().filter_map(variable));
    command.get_subcommands().for_each(|subcommand| add_variables(subcommand, known));
}

/// The known name that is most like `unknown`, by Jaro-Winkler similarity after the prefix.
fn nearest<'a>(known: &'a [Variable], unknown: &str) -> &'a str {
    let unknown = unknown.to_ascii_uppercase();
    let similarity = |variable: &Variable| {
        let names = variable.name_by_flag.iter().chain([&variable.name]);
        let similarity =
            |name: &String| strsim::jaro_winkler(name.trim_start_matches(PREFIX), &unknown[PREFIX.len()..]);
        names.map(similarity).fold(0.0, f64::max)
    };
    known.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b))).map_or("", |variable| &variable.name)
}

/// Whether the variable configures the project's tests, whose `insitu` subprocesses inherit it. `INSITU_BINARY` is the
/// executable to test, and `INSITU_REAL_GPU=1` runs the GPU tests on a device instead of the emulator.
fn is_for_tests(name: &str) -> bool {
    name.starts_with("INSITU_TEST_") || matches!(name, "INSITU_BINARY" | "INSITU_REAL_GPU")
}

/// Whether the variable is a Kubernetes service link. For a Service whose name starts with `insitu`, Kubernetes sets
/// variables such as `INSITU_SERVICE_HOST`, `INSITU_PORT=tcp://10.0.0.1:7700` and `INSITU_SHARD_PORT_7701_TCP_ADDR`.
fn is_service_link(name: &str, value: &str) -> bool {
    let is_protocol = |word: &str| ["TCP", "UDP", "SCTP"].iter().any(|protocol| word.eq_ignore_ascii_case(protocol));
    let words: Vec<&str> = name.split('_').collect();
    (0..words.len()).any(|first| match words[first..] {
        ["SERVICE", "HOST"] | ["SERVICE", "PORT", ..] => true,
        ["PORT", number, protocol, ..] => number.parse::<u16>().is_ok() && is_protocol(protocol),
        ["PORT"] => value.split_once("://").is_some_and(|(scheme, _)| is_protocol(scheme)),
        _ => false,
    })
}
