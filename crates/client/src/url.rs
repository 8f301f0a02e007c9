//! Where the broker is, and the paths of its resources.

use std::fmt;
use std::net::IpAddr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ureq::http::Uri;

use lowwater_command::{Result, failure};

pub const DEFAULT_URL: &str = "http://127.0.0.1:8082";

#[derive(Clone)]
pub struct BaseUrl {
    pub is_tls: bool,
    /// An IPv6 address keeps its brackets.
    host: String,
    port: u16,
    /// Where a reverse proxy has mounted the broker, with no slash at the end. Usually empty.
    pub prefix: String,
}

impl BaseUrl {
    pub fn parse(text: &str) -> Result<Self> {
        let full = match text {
            "" => DEFAULT_URL.to_owned(),
            _ if text.contains("://") => text.to_owned(),
            _ if text.starts_with(':') => format!("http://127.0.0.1{text}"),
            _ => format!("http://{text}"),
        };
        let invalid = || failure!("{text:?} is not a broker's URL; give one like {DEFAULT_URL}");
        let uri: Uri = full.parse().map_err(|_| invalid())?;
        let (is_tls, usual_port) = match uri.scheme_str() {
            Some("http") => (false, 80),
            Some("https") => (true, 443),
            _ => return Err(failure!("this client speaks HTTP; give an http:// or https:// URL")),
        };
        let authority = uri.authority().ok_or_else(invalid)?;
        if authority.as_str().contains('@') {
            return Err(failure!(
                "the URL contains a user's name; give a token with --token instead"
            ));
        }
        let host = authority.host();
        if host.is_empty() || uri.query().is_some() {
            return Err(invalid());
        }
        let port = if authority.as_str() == host { Some(usual_port) } else { authority.port_u16() };
        let prefix = uri.path().trim_end_matches('/').to_owned();
        Ok(Self {
            is_tls,
            host: host.to_ascii_lowercase(),
            port: port.ok_or_else(invalid)?,
            prefix,
        })
    }

    /// The same scheme, at another `host:port`.
    pub fn with_authority(&self, authority: &str) -> Result<Self> {
        Self::parse(&format!("{}://{authority}", self.scheme()))
    }

    fn scheme(&self) -> &'static str {
        if self.is_tls { "https" } else { "http" }
    }

    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn authority(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    /// Whether the host is this machine, which a proxy would take to mean itself.
    pub fn is_local(&self) -> bool {
        match self.host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => ip.to_canonical().is_loopback() || ip.is_unspecified(),
            Err(_) => self.host.trim_end_matches('.').rsplit('.').next() == Some("localhost"),
        }
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority(), self.prefix)
    }
}

pub fn topic_path(topic: &str) -> String {
    format!("/v1/topics/{}", encode(topic))
}

/// `rest` is empty, or begins with a slash. The name is in the query, where no proxy alters it.
pub fn group_path(group: &str, rest: &str) -> String {
    format!("/v1/groups/-{rest}?group={}", encode(group))
}

/// Refuses a path that a proxy would turn into another route. No valid name makes one.
pub fn check_path(target: &str) -> Result<()> {
    let segments = target.split('?').next().unwrap_or_default().split('/');
    let mut names = segments.map(|it| percent_encoding::percent_decode_str(it).decode_utf8_lossy());
    match names.find(|name| name == "." || name == ".." || name.contains('/')) {
        Some(name) => Err(failure!(
            "{name:?} is not a valid name: a topic's or a user's cannot have a slash, or be \".\" or \"..\""
        )),
        None => Ok(()),
    }
}

/// Percent-encodes one path segment or query value.
pub fn encode(text: &str) -> String {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

#[cfg(test)]
mod tests {
    use super::BaseUrl;

    #[test]
    fn short_urls_are_completed_and_loopback_is_known() {
        for (text, full, is_local) in [
            ("localhost:9000", "http://localhost:9000", true),
            (":9000", "http://127.0.0.1:9000", true),
            ("http://[::1]:9000/", "http://[::1]:9000", true),
            ("http://broker.example/log/", "http://broker.example:80/log", false),
            ("https://a", "https://a:443", false),
            ("localhost.example:1", "http://localhost.example:1", false),
        ] {
            let url = BaseUrl::parse(text).unwrap();
            assert_eq!((url.to_string().as_str(), url.is_local()), (full, is_local));
        }
        for bad in ["ftp://a", "a:99999", "a b", "http://u:p@a", "http://a/?q"] {
            assert!(BaseUrl::parse(bad).is_err(), "{bad}");
        }
    }
}
