//! A server's settings. A flag comes before its environment variable, and that before a key in the TOML file that
//! `--config` names. The doc comments on the settings are the text of `--help`.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use serde::{Deserialize, Deserializer};

use crate::error::{At, Error, Result, printable, refuse};
use crate::rpc::Key;

#[derive(Clone, Copy, Deserialize, PartialEq, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// Declares `Settings` with each field as an `Option`, for both clap and serde. `None` means that the setting was not
/// given, and its default is applied where it is used.
macro_rules! settings {
    ($($(#[$attribute:meta])* $name:ident: $type:ty,)+) => {
        #[derive(Args, Deserialize, Default)]
        #[serde(default, deny_unknown_fields)]
        #[command(about = None, long_about = None)]
        pub(crate) struct Settings {
            $($(#[$attribute])* pub(crate) $name: Option<$type>,)+
        }

        impl Settings {
            /// Takes each setting from `self` if it is set there, and otherwise from `other`.
            fn or(self, other: Self) -> Self {
                Self { $($name: self.$name.or(other.$name),)+ }
            }
        }
    };
}

/// API keys. The alias hides the `Vec` from clap, which then parses the whole list from one value.
type KeyList = Vec<Key>;

settings! {
    /// A TOML file of these settings, each named as its flag with _ in place of -
    #[arg(long, env = "INSITU_CONFIG", value_name = "FILE")]
    #[serde(skip)]
    config: PathBuf,
    /// Where to listen; any address but loopback needs an API key [default: 127.0.0.1:7700]
    #[arg(long, env = "INSITU_LISTEN", value_name = "ADDR")]
    listen: String,
    /// Also serve Qdrant's REST and gRPC API here, such as 127.0.0.1:6333; may be repeated
    #[arg(long, env = "INSITU_QDRANT_LISTEN", value_name = "ADDR", value_delimiter = ',')]
    #[serde(deserialize_with = "deserialize_addresses")]
    qdrant_listen: Vec<String>,
    // `--threads` and `--device` are global flags. The command copies them here, so that the file can also set them.
    #[arg(skip)]
    threads: usize,
    #[arg(skip)]
    device: String,
    /// Refuse all writes, so that another process can be the writer
    #[arg(long, env = "INSITU_READ_ONLY", value_parser = BoolishValueParser::new(), num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true, value_name = "BOOL")]
    read_only: bool,
    /// Keys that may read and write, separated by commas. Prefer the environment variable, since other users can see a command line
    #[arg(long, env = "INSITU_API_KEY", hide_env_values = true, value_name = "KEY", value_parser = parse_keys, help_heading = "Security")]
    #[serde(deserialize_with = "deserialize_keys")]
    api_key: KeyList,
    /// Keys that may only read
    #[arg(long, env = "INSITU_READ_KEY", hide_env_values = true, value_name = "KEY", value_parser = parse_keys, help_heading = "Security")]
    #[serde(deserialize_with = "deserialize_keys")]
    read_key: KeyList,
    /// Listen on any address without a key
    #[arg(long, env = "INSITU_INSECURE", value_parser = BoolishValueParser::new(), num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true, value_name = "BOOL", help_heading = "Security")]
    insecure: bool,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, env = "INSITU_TLS_CERT", value_name = "FILE", help_heading = "Security")]
    tls_cert: PathBuf,
    /// The certificate's PEM private key
    #[arg(long, env = "INSITU_TLS_KEY", value_name = "FILE", help_heading = "Security")]
    tls_key: PathBuf,
    /// Accept only clients with a certificate from this authority
    #[arg(long, env = "INSITU_TLS_CLIENT_CA", value_name = "FILE", help_heading = "Security")]
    tls_client_ca: PathBuf,
    /// The largest request, and the most bytes of vectors that one get may return [default: 64MiB]
    #[arg(long, env = "INSITU_MAX_BODY", value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    #[serde(deserialize_with = "deserialize_size")]
    max_body: u64,
    /// Memory for all in-flight requests; beyond it, requests are refused [default: 1GiB]
    #[arg(long, env = "INSITU_REQUEST_MEMORY", value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    #[serde(deserialize_with = "deserialize_size")]
    request_memory: u64,
    /// Search from disk within this much memory, which all indexes share [default: map the files into memory]
    #[arg(long, env = "INSITU_CACHE_SIZE", value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    #[serde(deserialize_with = "deserialize_size")]
    cache_size: u64,
    /// Refuse a search that would wait in the queue longer than this [default: 1000]
    #[arg(long, env = "INSITU_MAX_QUEUE_MS", value_name = "MS", help_heading = "Limits")]
    max_queue_ms: u64,
    /// The most open connections; at the limit, new ones wait and idle ones are closed [default: 4096]
    #[arg(long, env = "INSITU_MAX_CONNECTIONS", value_name = "N", help_heading = "Limits")]
    max_connections: usize,
    /// The most indexes to keep open; others are opened when a request names them [default: 128]
    #[arg(long, env = "INSITU_MAX_OPEN_INDEXES", value_name = "N", help_heading = "Limits")]
    max_open_indexes: usize,
    /// How long a client may send nothing of a request, or read nothing of an answer [default: 10000]
    #[arg(long, env = "INSITU_CLIENT_TIMEOUT_MS", value_name = "MS", help_heading = "Limits")]
    client_timeout_ms: u64,
    /// How long in-flight requests get to finish after SIGTERM [default: 30000]
    #[arg(long, env = "INSITU_DRAIN_TIMEOUT_MS", value_name = "MS", help_heading = "Limits")]
    drain_timeout_ms: u64,
    /// The share of one thread's time for measuring recall, by repeating live queries as exact searches; 0 is off [default: 0.02]
    #[arg(long, env = "INSITU_AUDIT_SHARE", value_name = "SHARE", help_heading = "Monitoring")]
    audit_share: f64,
    /// error, warn, info or debug; debug logs every request [default: info]
    #[arg(long, env = "INSITU_LOG", value_name = "LEVEL", help_heading = "Monitoring")]
    log_level: String,
    /// The format of log lines [default: text]
    #[arg(long, env = "INSITU_LOG_FORMAT", value_name = "FORMAT", help_heading = "Monitoring")]
    log_format: LogFormat,
}

impl Settings {
    /// Fills in the settings that are not set from the `--config` file, if there is one.
    pub(crate) fn with_config_file(self) -> Result<Self> {
        let file = self.config.as_deref().map(read_file).transpose()?;
        Ok(self.or(file.unwrap_or_default()))
    }

    pub(super) fn listen(&self) -> &str {
        self.listen.as_deref().unwrap_or("127.0.0.1:7700")
    }

    /// Refuses a numeric setting that is out of its range.
    pub(super) fn check(&self) -> Result<()> {
        const DAY_MS: u64 = 86_400_000;
        for (name, value, min, max) in [
            ("max_body", self.max_body, 1 << 10, 1 << 30),
            ("request_memory", self.request_memory, 1 << 20, 1 << 50),
            ("max_queue_ms", self.max_queue_ms, 1, DAY_MS),
            ("max_connections", self.max_connections.map(|max| max as u64), 1, 1 << 20),
            ("max_open_indexes", self.max_open_indexes.map(|max| max as u64), 1, 1 << 14),
            ("client_timeout_ms", self.client_timeout_ms, 1, DAY_MS),
            ("drain_timeout_ms", self.drain_timeout_ms, 0, DAY_MS),
        ] {
            if let Some(value) = value.filter(|value| !(min..=max).contains(value)) {
                refuse!("{name} is {value}; it must be from {min} to {max}");
            }
        }
        if self.qdrant_listen.is_some() && !cfg!(feature = "qdrant") {
            refuse!("qdrant_listen needs a build with the feature `qdrant`");
        }
        match self.audit_share {
            Some(share) if !(0.0..=1.0).contains(&share) => refuse!("audit_share is {share}; it must be from 0 to 1"),
            _ => Ok(()),
        }
    }
}

/// Reads a TOML file of settings. Relative TLS paths in it are resolved against the file's folder.
fn read_file(path: &Path) -> Result<Settings> {
    if std::fs::metadata(path).at(path)?.len() > 1 << 20 {
        refuse!("{}: this is past the limit of 1 MiB for a file of settings", printable(path));
    }
    // `decode` follows a byte order mark, so the UTF-16 that editors on Windows may write is read too.
    let bytes = std::fs::read(path).at(path)?;
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    if malformed {
        refuse!("{}: this is not UTF-8; save it as that", printable(path));
    }
    // Only the line number and the message are reported. The parser's full error quotes the line, which may hold a key.
    let mut settings: Settings = toml::from_str(&text).map_err(|error| {
        let line =
            text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|&byte| byte == b'\n').count() + 1;
        Error::Invalid(format!("{}: line {line}: {}", printable(path), printable(error.message().as_ref())))
    })?;
    for file in [&mut settings.tls_cert, &mut settings.tls_key, &mut settings.tls_client_ca].into_iter().flatten() {
        *file = crate::error::folder_of(path).join(&file);
    }
    Ok(settings)
}

fn parse_keys(text: &str) -> Result<KeyList, std::convert::Infallible> {
    text.split(',').map(str::parse).collect()
}

/// Reads a list from the TOML file: one string with commas between the items, or an array of strings.
fn deserialize_list<'de, D: Deserializer<'de>, T: FromStr>(file: D, item: &str) -> Result<Option<Vec<T>>, D::Error> {
    let found = match toml::Value::deserialize(file)? {
        toml::Value::String(text) => text.split(',').map(|item| item.parse().ok()).collect(),
        toml::Value::Array(items) => items.iter().map(|item| item.as_str()?.parse().ok()).collect(),
        _ => None,
    };
    found.map(Some).ok_or_else(|| serde::de::Error::custom(format_args!("give {item} in quotes, or a list of them")))
}

fn deserialize_keys<'de, D: Deserializer<'de>>(file: D) -> Result<Option<KeyList>, D::Error> {
    deserialize_list(file, "a key")
}

fn deserialize_addresses<'de, D: Deserializer<'de>>(file: D) -> Result<Option<Vec<String>>, D::Error> {
    deserialize_list(file, "an address")
}

/// Parses a size such as `4GiB`, `500MB` or `1.5g` into bytes. A single letter is a binary unit, so `g` means GiB.
pub(crate) fn size(text: &str) -> Result<u64, &'static str> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(lower.len()));
    let power = unit.chars().next().and_then(|letter| "kmgt".find(letter)).map_or(0, |at| at + 1);
    let base: Option<f64> = match (power, &unit[power.min(1)..]) {
        (0, "" | "b") | (1.., "" | "i" | "ib") => Some(1024.0),
        (1.., "b") => Some(1000.0),
        _ => None,
    };
    let size = number.trim().parse::<f64>().ok().zip(base).map(|(number, base)| number * base.powi(power as i32));
    size.filter(|&size| size >= 1.0).map(|size| size as u64).ok_or("use a size such as 512MiB or 4GiB")
}

/// Reads a size from the TOML file: a string such as `"4GiB"`, or an integer number of bytes.
fn deserialize_size<'de, D: Deserializer<'de>>(file: D) -> Result<Option<u64>, D::Error> {
    let text = match toml::Value::deserialize(file)? {
        toml::Value::String(text) => text,
        toml::Value::Integer(number) => number.to_string(),
        _ => String::new(),
    };
    size(&text).map(Some).map_err(serde::de::Error::custom)
}

#[cfg(test)]
mod tests {
    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, size) in [("4GiB", 4 << 30), ("4 g", 4 << 30), ("500MB", 500_000_000), ("1.5Ki", 1536), ("77", 77)] {
            assert_eq!(super::size(text), Ok(size), "{text}");
        }
        for text in ["", "GiB", "-1G", "0", "4 gigs", "4x", "nan", "4é"] {
            assert!(super::size(text).is_err(), "{text}");
        }
    }
}
