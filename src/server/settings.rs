//! A server's settings. A flag comes before the environment, and that before the file.

use std::path::{Path, PathBuf};

use clap::builder::BoolishValueParser;
use clap::{Args, ValueEnum};
use serde::{Deserialize, Deserializer};

use crate::error::{At, Error, Result, refuse, shown};
use crate::rpc::Key;

#[derive(Clone, Copy, Deserialize, PartialEq, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    Text,
    Json,
}

/// Declares each setting once, as a flag, a variable and a key of the file.
macro_rules! settings {
    ($($(#[$attribute:meta])* $name:ident: $type:ty,)+) => {
        #[derive(Args, Deserialize, Default)]
        #[serde(default, deny_unknown_fields)]
        #[command(about = None, long_about = None)]
        pub(crate) struct Settings {
            $($(#[$attribute])* pub(crate) $name: Option<$type>,)+
        }

        impl Settings {
            fn or(self, other: Self) -> Self {
                Self { $($name: self.$name.or(other.$name),)+ }
            }
        }
    };
}

/// A list of keys. Under another name, the argument parser takes it for one value, as it is.
type KeyList = Vec<Key>;

settings! {
    /// A TOML file of these settings, with _ for each -
    #[arg(long, env = "INSITU_CONFIG", value_name = "FILE")]
    #[serde(skip)]
    config: PathBuf,
    /// Where to listen; any address but loopback needs a key [default: 127.0.0.1:7700]
    #[arg(long, env = "INSITU_LISTEN", value_name = "ADDR")]
    listen: String,
    #[arg(skip)]
    threads: usize,
    #[arg(skip)]
    device: String,
    /// Refuse all writes, and leave the folders to another writer
    #[arg(long, env = "INSITU_READ_ONLY", value_parser = BoolishValueParser::new(), num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true, value_name = "BOOL")]
    read_only: bool,
    /// Keys that may read and write, with commas between. Other users can see a command line
    #[arg(long, env = "INSITU_API_KEY", hide_env_values = true, value_name = "KEY", value_parser = keys, help_heading = "Security")]
    #[serde(deserialize_with = "keys_in_file")]
    api_key: KeyList,
    /// Keys that may only read
    #[arg(long, env = "INSITU_READ_KEY", hide_env_values = true, value_name = "KEY", value_parser = keys, help_heading = "Security")]
    #[serde(deserialize_with = "keys_in_file")]
    read_key: KeyList,
    /// Listen on any address without a key
    #[arg(long, env = "INSITU_INSECURE", value_parser = BoolishValueParser::new(), num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true, value_name = "BOOL", help_heading = "Security")]
    insecure: bool,
    /// Serve TLS with this PEM certificate chain
    #[arg(long, env = "INSITU_TLS_CERT", value_name = "FILE", help_heading = "Security")]
    tls_cert: PathBuf,
    /// The certificate's PEM key
    #[arg(long, env = "INSITU_TLS_KEY", value_name = "FILE", help_heading = "Security")]
    tls_key: PathBuf,
    /// Let in only clients with a certificate from this authority
    #[arg(long, env = "INSITU_TLS_CLIENT_CA", value_name = "FILE", help_heading = "Security")]
    tls_client_ca: PathBuf,
    /// The largest request, and the most vectors that one may get [default: 64MiB]
    #[arg(long, env = "INSITU_MAX_BODY", value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    #[serde(deserialize_with = "size_in_file")]
    max_body: u64,
    /// Memory for all requests under way; more are refused [default: 1GiB]
    #[arg(long, env = "INSITU_REQUEST_MEMORY", value_name = "SIZE", value_parser = size, help_heading = "Limits")]
    #[serde(deserialize_with = "size_in_file")]
    request_memory: u64,
    /// Refuse a search that would wait longer than this [default: 1000]
    #[arg(long, env = "INSITU_MAX_QUEUE_MS", value_name = "MS", help_heading = "Limits")]
    max_queue_ms: u64,
    /// Connections at once; more wait, while idle ones are closed [default: 4096]
    #[arg(long, env = "INSITU_MAX_CONNECTIONS", value_name = "N", help_heading = "Limits")]
    max_connections: usize,
    /// How long a client may keep the server waiting for its bytes [default: 10000]
    #[arg(long, env = "INSITU_CLIENT_TIMEOUT_MS", value_name = "MS", help_heading = "Limits")]
    client_timeout_ms: u64,
    /// How long requests under way get after SIGTERM [default: 30000]
    #[arg(long, env = "INSITU_DRAIN_TIMEOUT_MS", value_name = "MS", help_heading = "Limits")]
    drain_timeout_ms: u64,
    /// The share of one thread for running live queries again exactly; 0 is off [default: 0.02]
    #[arg(long, env = "INSITU_AUDIT_SHARE", value_name = "SHARE", help_heading = "Watching")]
    audit_share: f64,
    /// error, warn, info, or debug for a line on every request [default: info]
    #[arg(long, env = "INSITU_LOG", value_name = "LEVEL", help_heading = "Watching")]
    log_level: String,
    /// [default: text]
    #[arg(long, env = "INSITU_LOG_FORMAT", value_name = "FORMAT", help_heading = "Watching")]
    log_format: LogFormat,
}

impl Settings {
    /// These settings, and for the rest those of the file that they name.
    pub(crate) fn with_file(self) -> Result<Self> {
        let file = self.config.as_deref().map(read).transpose()?;
        Ok(self.or(file.unwrap_or_default()))
    }

    pub(super) fn listen(&self) -> &str {
        self.listen.as_deref().unwrap_or("127.0.0.1:7700")
    }

    pub(super) fn check(&self) -> Result<()> {
        const DAY_MS: u64 = 86_400_000;
        for (name, value, least, most) in [
            ("max_body", self.max_body, 1 << 10, 1 << 30),
            ("request_memory", self.request_memory, 1 << 20, 1 << 50),
            ("max_queue_ms", self.max_queue_ms, 1, DAY_MS),
            ("max_connections", self.max_connections.map(|most| most as u64), 1, 1 << 20),
            ("client_timeout_ms", self.client_timeout_ms, 1, DAY_MS),
            ("drain_timeout_ms", self.drain_timeout_ms, 0, DAY_MS),
        ] {
            if let Some(value) = value.filter(|value| !(least..=most).contains(value)) {
                refuse!("{name} is {value}; it must be from {least} to {most}");
            }
        }
        match self.audit_share {
            Some(share) if !(0.0..=1.0).contains(&share) => refuse!("audit_share is {share}; it must be from 0 to 1"),
            _ => Ok(()),
        }
    }
}

fn read(path: &Path) -> Result<Settings> {
    if std::fs::metadata(path).at(path)?.len() > 1 << 20 {
        refuse!("{}: this is past the limit of 1 MiB for a file of settings", shown(path));
    }
    // Editors on Windows may write a byte order mark, or UTF-16.
    let bytes = std::fs::read(path).at(path)?;
    let (text, _, broken) = encoding_rs::UTF_8.decode(&bytes);
    if broken {
        refuse!("{}: this is not UTF-8; save it as that", shown(path));
    }
    // The parser's own report quotes the line, which may hold a key.
    let mut settings: Settings = toml::from_str(&text).map_err(|error| {
        let line =
            text.bytes().take(error.span().map_or(0, |span| span.start)).filter(|&byte| byte == b'\n').count() + 1;
        Error::Invalid(format!("{}: line {line}: {}", shown(path), shown(error.message().as_ref())))
    })?;
    for file in [&mut settings.tls_cert, &mut settings.tls_key, &mut settings.tls_client_ca].into_iter().flatten() {
        *file = crate::error::folder_of(path).join(&file);
    }
    Ok(settings)
}

fn keys(text: &str) -> Result<KeyList, std::convert::Infallible> {
    text.split(',').map(str::parse).collect()
}

fn keys_in_file<'de, D: Deserializer<'de>>(file: D) -> Result<Option<KeyList>, D::Error> {
    let found = match toml::Value::deserialize(file)? {
        toml::Value::String(text) => keys(&text).ok(),
        toml::Value::Array(keys) => keys.iter().map(|key| key.as_str()?.parse().ok()).collect(),
        _ => None,
    };
    found.map(Some).ok_or_else(|| serde::de::Error::custom("give a key in quotes, or a list of them"))
}

/// A size such as `4GiB`, `500MB` or `1.5g`. A bare letter is binary.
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

fn size_in_file<'de, D: Deserializer<'de>>(file: D) -> Result<Option<u64>, D::Error> {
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
