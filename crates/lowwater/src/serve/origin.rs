//! The origins of `--cors-origin`, in the form that browsers send.

use ureq::http::Uri;

/// Origins parted by commas.
pub fn parse_list(text: &str) -> Result<Vec<String>, String> {
    let origins = text.split(',').map(str::trim).filter(|origin| !origin.is_empty());
    let refuse = |origin| {
        format!(
            "{origin:?} is not an origin; name each one, like https://app.example, with no path"
        )
    };
    origins.map(|origin| parse(origin).ok_or_else(|| refuse(origin))).collect()
}

fn parse(text: &str) -> Option<String> {
    if text == "*" {
        return Some(text.to_owned());
    }
    let text = text.to_ascii_lowercase();
    let uri: Uri = text.parse().ok()?;
    let (scheme, host) = (uri.scheme_str()?, uri.host()?);
    let port = uri.port_u16().map(|port| format!(":{port}")).unwrap_or_default();
    let origin = format!("{scheme}://{host}{port}");
    if host.is_empty() || host.contains('*') || text.strip_suffix('/').unwrap_or(&text) != origin {
        return None;
    }
    let is_implied = matches!((scheme, &*port), ("http", ":80") | ("https", ":443"));
    Some(if is_implied { format!("{scheme}://{host}") } else { origin })
}

#[cfg(test)]
mod tests {
    use super::parse_list;

    #[test]
    fn origins_are_put_as_browsers_send_them() {
        let parsed = parse_list("HTTPS://App.example:443/, http://[::1]:3000").unwrap();
        assert_eq!(parsed, ["https://app.example", "http://[::1]:3000"]);
        for bad in
            ["**", "null", "a.example", "https://*.a", "http://a/b", "http://u@a", "http://a:x"]
        {
            assert!(parse_list(bad).is_err(), "{bad}");
        }
    }
}
