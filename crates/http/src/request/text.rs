//! What differs between the text that one system writes and another.

/// `bytes` without the byte-order mark that Windows tools put before UTF-8.
pub fn without_byte_order_mark(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
}

/// The byte that ends the lines of `body`: LF, or CR if it has no LF.
pub fn line_end(body: &[u8]) -> u8 {
    if memchr::memchr(b'\n', body).is_some() { b'\n' } else { b'\r' }
}
