//! Commands that are printed for a person to paste into a shell.

use std::fmt::Write;

use lowwater_client::BaseUrl;

/// Writes `lowwater` commands that reach the broker which this one reached.
pub struct Commands {
    program: String,
}

impl Commands {
    pub fn new(url: &BaseUrl) -> Self {
        let url = url.to_string();
        let implied = BaseUrl::parse(&std::env::var("LOWWATER_URL").unwrap_or_default());
        if implied.is_ok_and(|implied| implied.to_string() == url) {
            return Self { program: "lowwater".into() };
        }
        Self { program: format!("lowwater --url {}", quote(&url)) }
    }

    /// `operands` are quoted here. One that looks like an option goes after `--`.
    pub fn line(&self, command: &str, operands: &[&str], options: &str) -> String {
        let quoted = Vec::from_iter(operands.iter().map(|it| quote(it))).join(" ");
        let words = if operands.iter().any(|operand| operand.starts_with('-')) {
            [&self.program, command, options, "--", &quoted]
        } else {
            [&self.program, command, &quoted, options, ""]
        };
        Vec::from_iter(words.into_iter().filter(|word| !word.is_empty())).join(" ")
    }
}

/// `text` as one word of a shell. What a terminal might hide or reorder is given as bytes.
pub fn quote(text: &str) -> String {
    let is_plain = |it: char| it.is_ascii_alphanumeric() || "._-:/=,+@".contains(it);
    let is_visible = |it: char| it == ' ' || it.is_ascii_graphic() || it.is_alphanumeric();
    if !text.is_empty() && !text.starts_with('=') && text.chars().all(is_plain) {
        return text.to_owned();
    }
    if text.chars().all(is_visible) {
        return format!("'{}'", text.replace('\'', r"'\''"));
    }
    let mut word = "$'".to_owned();
    for character in text.bytes().map(char::from) {
        if is_plain(character) {
            word.push(character);
        } else {
            let _ = write!(word, "\\{:03o}", u32::from(character));
        }
    }
    word + "'"
}
