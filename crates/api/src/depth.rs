//! How deeply a JSON value may nest. Our own parser does not recurse, but most readers' parsers do.

/// With the levels of a page around it, still within the 128 that common parsers take.
pub const MAX_DEPTH: usize = 100;

/// Whether `json`, which must be valid, nests too deeply to be a record's `value`.
pub fn is_too_deep(json: &str) -> bool {
    let json = json.as_bytes();
    if json.len() <= 2 * MAX_DEPTH
        || memchr::memchr2_iter(b'[', b'{', json).nth(MAX_DEPTH).is_none()
    {
        return false;
    }
    let (mut depth, mut is_in_string, mut bytes) = (0, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => is_in_string = !is_in_string,
            b'\\' => _ = bytes.next(),
            _ if is_in_string => {}
            b'[' | b'{' if depth == MAX_DEPTH => return true,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
    }
    false
}
