//! Configures the S3 client as the AWS tools would: from the `AWS_` variables, and then from a profile.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{Certificate, ClientOptions, RetryConfig};

use crate::error::{At, Error, Result, printable, refuse};

/// Profile settings that obtain credentials in a way that the S3 client does not support.
const UNSUPPORTED_SETTINGS: [&str; 6] =
    ["role_arn", "sso_session", "sso_start_url", "credential_process", "login_session", "web_identity_token_file"];

/// The settings of one section of a file. One that is nested under `s3 =` has the key `s3.NAME`.
type Section = HashMap<String, String>;

/// The value of an environment variable, unless it is unset or empty.
fn env_var(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The section of an AWS configuration file whose heading is one of `headings`.
fn find_section(text: &str, headings: &[&str]) -> Option<Section> {
    let (mut found, mut inside, mut parent) = (None::<Section>, false, None);
    for line in text.trim_start_matches('\u{feff}').lines() {
        let content = line.trim();
        if let Some((heading, _)) = content.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            let words: Vec<_> = heading.split_whitespace().map(|word| word.trim_matches('"')).collect();
            (inside, parent) = (headings.contains(&words.join(" ").as_str()), None);
            if inside {
                found.get_or_insert_default();
            }
        } else if let Some(section) = found.as_mut().filter(|_| inside && !content.starts_with(['#', ';']))
            && let Some((key, value)) = content.split_once('=')
        {
            let (key, value) = (key.trim().to_ascii_lowercase(), value.trim());
            parent = parent.filter(|_| line.starts_with(char::is_whitespace));
            match &parent {
                _ if value.is_empty() => parent = Some(key),
                Some(parent) => drop(section.insert(format!("{parent}.{key}"), value.to_owned())),
                None => drop(section.insert(key, value.to_owned())),
            }
        }
    }
    found
}

/// The path and text of the file in the environment variable `name`, or else of `~/.aws/{default}`. A missing file
/// reads as empty.
fn read_file(name: &str, default: &str) -> Result<(PathBuf, String)> {
    let in_home = || std::env::home_dir().unwrap_or_default().join(".aws").join(default);
    let path = env_var(name).map_or_else(in_home, PathBuf::from);
    match std::fs::read_to_string(&path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok((path, String::new())),
        text => text.at(&path).map(|text| (path, text)),
    }
}

/// The settings of the profile `name` from the config and credentials files, with those of its `services` section.
fn read_profile(name: &str) -> Result<Section> {
    let (config_path, config) = read_file("AWS_CONFIG_FILE", "config")?;
    let (credentials_path, credentials) = read_file("AWS_SHARED_CREDENTIALS_FILE", "credentials")?;
    let heading = format!("profile {name}");
    let headings = [heading.as_str(), if name == "default" { name } else { &heading }];
    let sections = [find_section(&config, &headings), find_section(&credentials, &[name])];
    if name != "default" && sections.iter().all(Option::is_none) {
        refuse!(
            "AWS_PROFILE is {name:?}, but neither {} nor {} has it",
            printable(&config_path),
            printable(&credentials_path)
        );
    }
    let mut profile: Section = sections.into_iter().flatten().flatten().collect();
    let services = profile.get("services").and_then(|name| find_section(&config, &[&format!("services {name}")]));
    profile.extend(services.unwrap_or_default());
    Ok(profile)
}

/// The settings of the selected profile. `has_credentials` says that the environment has credentials, in which case the
/// profile's are left out.
fn profile(has_credentials: bool) -> Result<Section> {
    let name = env_var("AWS_PROFILE").or_else(|| env_var("AWS_DEFAULT_PROFILE"));
    let mut profile = match &name {
        Some(name) if !has_credentials => read_profile(name)?,
        // Variables alone are a complete configuration, so a profile that cannot be read is no reason to stop.
        Some(name) => read_profile(name).inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default(),
        None if has_credentials => Section::new(),
        None => read_profile("default").unwrap_or_default(),
    };
    let unsupported = UNSUPPORTED_SETTINGS.iter().find(|setting| profile.contains_key(**setting));
    if let Some(setting) = unsupported.filter(|_| !has_credentials) {
        let message = format!(
            "the AWS profile {:?} gets its credentials through {setting}, which insitu does not support; set \
             AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN, as `aws configure export-credentials \
             --format env` prints them",
            name.as_deref().unwrap_or("default")
        );
        if name.is_some() {
            return Err(Error::Invalid(message));
        }
        tracing::warn!("{message}");
    }
    if has_credentials || unsupported.is_some() {
        profile.retain(|key, _| !key.starts_with("aws_"));
    }
    Ok(profile)
}

pub(super) fn connect(bucket: &str) -> Result<AmazonS3> {
    let _ = crate::rpc::provider().install_default();
    let invalid = |error: object_store::Error| Error::Invalid(format!("the S3 bucket {bucket:?}: {error}"));
    let is_set = |name: &str| env_var(name).is_some();
    let has_credentials =
        ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_WEB_IDENTITY_TOKEN_FILE"].into_iter().any(is_set);
    let profile = profile(has_credentials)?;

    let mut client = ClientOptions::new();
    if let Some(path) = env_var("AWS_CA_BUNDLE").or_else(|| profile.get("ca_bundle").cloned()).map(PathBuf::from) {
        let certificates = Certificate::from_pem_bundle(&std::fs::read(&path).at(&path)?).map_err(invalid)?;
        client = certificates.into_iter().fold(client, ClientOptions::with_root_certificate);
    }
    let mut builder = AmazonS3Builder::new().with_client_options(client);
    // Each of these is overridden by the variables below.
    let from_profile = [
        (Key::AccessKeyId, profile.get("aws_access_key_id")),
        (Key::SecretAccessKey, profile.get("aws_secret_access_key")),
        (Key::Token, profile.get("aws_session_token")),
        (Key::Region, profile.get("region").filter(|_| !is_set("AWS_DEFAULT_REGION"))),
        (Key::Endpoint, profile.get("s3.endpoint_url").or(profile.get("endpoint_url"))),
    ];
    for (key, value) in from_profile {
        builder = value.into_iter().fold(builder, |builder, value| builder.with_config(key, value));
    }
    for name in
        std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()).filter(|name| name.starts_with("AWS_"))
    {
        if let Some((key, value)) = name.to_ascii_lowercase().parse().ok().zip(env_var(&name)) {
            builder = builder.with_config(key, value);
        }
    }

    let has = |key: Key| builder.get_config_value(&key).is_some();
    let sources = [Key::AccessKeyId, Key::ContainerCredentialsRelativeUri, Key::ContainerCredentialsFullUri];
    let needs_instance_role = !has_credentials && !is_set("AWS_SKIP_SIGNATURE") && !sources.into_iter().any(has);
    if needs_instance_role
        && env_var("AWS_EC2_METADATA_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"))
    {
        refuse!("there are no credentials for S3; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE");
    }
    let endpoint = builder.get_config_value(&Key::S3Endpoint).or_else(|| builder.get_config_value(&Key::Endpoint));
    match endpoint.map(|endpoint| (endpoint.to_ascii_lowercase(), endpoint)) {
        // An explicit `http://` endpoint is taken as consent to go without TLS.
        Some((lower, _)) if lower.starts_with("http://") => builder = builder.with_allow_http(true),
        Some((lower, endpoint)) if !lower.starts_with("https://") => {
            refuse!("the S3 endpoint is {endpoint:?}; it must start with https:// or http://")
        }
        _ => {}
    }
    let retry = RetryConfig { max_retries: 4, retry_timeout: Duration::from_secs(15), ..RetryConfig::default() };
    builder.with_bucket_name(bucket).with_retry(retry).build().map_err(invalid)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_has_its_own_settings_and_nested_ones() {
        let text = "\u{feff}[default]\r\nregion=a\r\n[ profile  \"my lab\" ] # note\r\n; key = no\r\n  Region = b\r\ns3 =\r\n  \
                    endpoint_url = http://x/?a=b\r\noutput = json\r\n[profile other]\r\nregion = c\r\n";
        let expected = [("region", "b"), ("s3.endpoint_url", "http://x/?a=b"), ("output", "json")];
        let expected = expected.into_iter().map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
        assert_eq!(find_section(text, &["profile my lab"]), Some(expected));
        assert_eq!(find_section(text, &["profile absent"]), None);
    }
}
