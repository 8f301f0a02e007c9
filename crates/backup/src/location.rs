//! Where a vault is: a directory, or a prefix in an S3 bucket.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientConfigKey, ObjectStore};
use percent_encoding::percent_decode_str;

use crate::link::{self, Patience};

const FORMS: &str = "give a directory, file:///PATH or s3://BUCKET/PREFIX";
/// Set to `true`, it lets the cloud's metadata service be asked for keys.
const USE_ROLE: &str = "LOWWATER_S3_USE_ROLE";

/// A path, `file:///PATH` or `s3://BUCKET/PREFIX`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Directory(PathBuf),
    S3 { bucket: String, prefix: String },
}

impl FromStr for Location {
    type Err = String;

    // No error quotes the text, which may contain a key.
    fn from_str(text: &str) -> Result<Self, String> {
        let Some((scheme, rest)) = text.split_once("://") else {
            if text.is_empty() || text.starts_with("s3:") || text.starts_with("file:") {
                return Err(FORMS.into());
            }
            return Ok(Self::Directory(text.into()));
        };
        match &*scheme.to_ascii_lowercase() {
            "file" => {
                let path = rest.strip_prefix("localhost").unwrap_or(rest);
                let path = percent_decode_str(path).decode_utf8().ok();
                let path = path.filter(|path| path.starts_with('/'));
                let path = path.ok_or("a file URL has three slashes and a whole path in UTF-8")?;
                Ok(Self::Directory(path.into_owned().into()))
            }
            "s3" => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                let is_plain = |it: char| it.is_ascii_alphanumeric() || "-._".contains(it);
                if bucket.is_empty() || !bucket.chars().all(is_plain) || prefix.contains('?') {
                    return Err("an S3 URL is s3://BUCKET/PREFIX and no more; keys and the \
                                endpoint come from AWS_* variables"
                        .into());
                }
                let prefix = Path::parse(prefix)
                    .map_err(|_| "a part of the prefix is empty, `.`, `..` or not printable")?;
                Ok(Self::S3 { bucket: bucket.into(), prefix: prefix.into() })
            }
            _ => Err(format!("{FORMS}; an S3 server's address goes in AWS_ENDPOINT_URL")),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => path.display().fmt(f),
            Self::S3 { bucket, prefix } if prefix.is_empty() => write!(f, "s3://{bucket}"),
            Self::S3 { bucket, prefix } => write!(f, "s3://{bucket}/{prefix}"),
        }
    }
}

impl Location {
    /// Makes no request.
    pub(crate) fn connect(&self, patience: Patience) -> Result<Arc<dyn ObjectStore>, String> {
        match self {
            Self::Directory(path) => {
                let store = LocalFileSystem::new_with_prefix(path).map_err(|it| it.to_string())?;
                Ok(Arc::new(store.with_fsync(true)))
            }
            Self::S3 { bucket, prefix } => {
                let variables = std::env::vars_os().filter_map(|(name, value)| {
                    Some((name.into_string().ok()?, value.into_string().ok()?))
                });
                let builder = configure_s3(variables, patience)?.with_bucket_name(bucket);
                // An error means that one is installed already.
                _ = Arc::unwrap_or_clone(lowwater_net::crypto_provider()).install_default();
                let store = builder.build().map_err(|error| error.to_string())?;
                let prefix = Path::parse(prefix).map_err(|error| error.to_string())?;
                Ok(Arc::new(PrefixStore::new(store, prefix)))
            }
        }
    }
}

pub(crate) fn configure_s3(
    variables: impl Iterator<Item = (String, String)>,
    patience: Patience,
) -> Result<AmazonS3Builder, String> {
    let mut builder = AmazonS3Builder::new()
        .with_retry(patience.retries())
        .with_client_options(link::options())
        .with_http_connector(link::Connector);
    let mut may_use_role = false;
    for (name, value) in variables.filter(|(_, value)| !value.is_empty()) {
        may_use_role |= name == USE_ROLE && value.eq_ignore_ascii_case("true");
        if let (true, Ok(key)) = (name.starts_with("AWS_"), name.to_ascii_lowercase().parse()) {
            builder = builder.with_config(key, value.trim());
        }
    }
    let get = |key| builder.get_config_value(&key);
    if !may_use_role && (get(Key::AccessKeyId).is_none() || get(Key::SecretAccessKey).is_none()) {
        return Err(format!(
            "S3 needs keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or {USE_ROLE}=true \
             to use the role of this machine or pod"
        ));
    }
    // The library panics on what cannot go in a header or a URL.
    let in_headers = [Key::AccessKeyId, Key::Token, Key::Region, Key::DefaultRegion];
    if in_headers.into_iter().filter_map(get).any(|it| !it.bytes().all(|it| it.is_ascii_graphic()))
    {
        return Err("a key, token or region in AWS_* contains a space or an odd character; check \
                    how it was copied"
            .into());
    }
    let Some(endpoint) = get(Key::S3Endpoint).or_else(|| get(Key::Endpoint)) else {
        let is_plain = |it: u8| it.is_ascii_alphanumeric() || it == b'-';
        if get(Key::Region).is_some_and(|region| !region.bytes().all(is_plain)) {
            return Err("AWS_REGION must be a name such as eu-west-1".into());
        }
        return Ok(builder);
    };
    let url = reqwest::Url::parse(&endpoint).ok().filter(|url| {
        matches!(url.scheme(), "http" | "https") && url.password().is_none() && url.has_host()
    });
    let url = url.ok_or("AWS_ENDPOINT_URL must be http://HOST[:PORT] or https://HOST[:PORT]")?;
    // Whoever typed http:// has chosen it.
    let allows_http = (url.scheme() == "http").to_string();
    Ok(builder
        .with_config(Key::S3Endpoint, url.as_str().trim_end_matches('/'))
        .with_config(Key::Client(ClientConfigKey::AllowHttp), allows_http))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_and_none_is_taken_for_a_directory() {
        let read = |text: &str| text.parse::<Location>().map(|it| it.to_string());
        assert_eq!(read("a b/c").unwrap(), "a b/c");
        assert_eq!(read("file:///a%20b").unwrap(), "/a b");
        assert_eq!(read("S3://bucket/a/b/").unwrap(), "s3://bucket/a/b");
        assert_eq!(read("s3://bucket").unwrap(), "s3://bucket");
        for bad in ["", "s3:/b", "s3://", "s3://k:secret@b", "s3://b/../c", "file://a", "gs://b"] {
            assert!(!read(bad).unwrap_err().contains("secret"), "{bad}");
        }
    }

    /// No client is built, so nothing could be sent even if a check were lost.
    #[test]
    fn s3_is_refused_without_keys_or_with_a_malformed_variable() {
        let refusal = |text: &str| {
            let pairs = text.split(',').filter_map(|pair| pair.split_once('='));
            configure_s3(pairs.map(|(name, value)| (name.into(), value.into())), Patience::Short)
                .err()
        };
        let keys = "AWS_ACCESS_KEY_ID=a,AWS_SECRET_ACCESS_KEY=b";
        assert_eq!(refusal(keys), None);
        assert_eq!(refusal("LOWWATER_S3_USE_ROLE=true"), None);
        for keyless in ["", "AWS_ACCESS_KEY_ID=,AWS_SECRET_ACCESS_KEY=", "LOWWATER_S3_USE_ROLE=no"]
        {
            assert!(refusal(keyless).unwrap().contains("needs keys"));
        }
        for bad in ["AWS_ENDPOINT_URL=localhost:9000", "AWS_SESSION_TOKEN=a\nb", "AWS_REGION=a<b"] {
            assert!(refusal(&format!("{keys},{bad}")).is_some(), "{bad}");
        }
    }
}
