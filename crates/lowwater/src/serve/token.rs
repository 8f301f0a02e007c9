//! The admin token and the cluster's secret. No error quotes either.

use std::fs::File;
use std::io::Read;

const MAX_TOKEN_BYTES: usize = 1024;

/// A token that can be sent in a header. White space around it is dropped.
pub fn parse(text: &str) -> Result<String, String> {
    let token = text.trim_ascii();
    let fault = if token.is_empty() {
        "is empty".to_owned()
    } else if token.len() > MAX_TOKEN_BYTES {
        format!("is longer than {MAX_TOKEN_BYTES} bytes")
    } else if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        "has a space, a control character or one outside ASCII, which a header cannot carry".into()
    } else if token.starts_with("--") {
        "starts with --, like an option".to_owned()
    } else {
        return Ok(token.to_owned());
    };
    Err(format!("the token {fault}; make one with `openssl rand -hex 32`"))
}

/// The path is not quoted either: it may be the token, given to the wrong option.
pub fn read(path: &str) -> Result<String, String> {
    let (mut bytes, most) = (Vec::new(), 2 * MAX_TOKEN_BYTES as u64);
    let path = lowwater_command::path::expand(path)?;
    File::open(path).and_then(|file| file.take(most).read_to_end(&mut bytes)).map_err(|error| {
        format!("cannot read the file: {error}; check the path, and that this user may read it")
    })?;
    // This heeds a byte-order mark, as Windows writes one.
    parse(&encoding_rs::UTF_8.decode(&bytes).0)
}
