//! The TOML configuration file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use toml::{Table, Value};

use lowwater_command::{Result, failure};

/// Every flag of `serve` but `--config` and `--set`.
const KEYS: [&str; 28] = [
    "data-dir",
    "http",
    "kafka",
    "advertise",
    "admin-token",
    "admin-token-file",
    "allow-anonymous",
    "disable-sign-in",
    "tls-cert",
    "tls-key",
    "cors-origin",
    "archive",
    "archive-interval",
    "archive-cap",
    "archive-base-interval",
    "archive-window",
    "node-id",
    "peer-listen",
    "peers",
    "join",
    "replace",
    "peer-advertise",
    "peer-ca",
    "cluster-secret",
    "cluster-secret-file",
    "log-level",
    "log-format",
    "reset",
];

/// A file's values, each as the text that its flag would take.
#[derive(Default)]
pub struct ConfigFile {
    pub path: PathBuf,
    pub options: BTreeMap<String, String>,
    pub settings: BTreeMap<String, String>,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path)
            .map_err(|error| failure!("cannot read the configuration file {path:?}: {error}"))?;
        let text = str::from_utf8(&bytes).map_err(|error| {
            let line = bytes[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
            failure!("{path:?}: line {line} is not UTF-8; save the file as UTF-8")
        })?;
        let mut file = Self { path: path.to_owned(), ..Self::default() };
        file.parse(text).map_err(|why| failure!("{path:?}: {}", why.trim_end()))?;
        Ok(file)
    }

    fn parse(&mut self, text: &str) -> Result<(), String> {
        // The library's own message quotes the line, which may contain the token.
        let table = text.parse::<Table>().map_err(|error| {
            let before = text.bytes().take(error.span().map_or(0, |span| span.start));
            let line = 1 + before.filter(|byte| *byte == b'\n').count();
            format!("line {line} is not valid TOML: {}", error.message())
        })?;
        for (key, value) in table {
            let flag = key.replace('_', "-");
            match value {
                Value::Table(table) if key == "set" => self.add_settings("", table)?,
                _ if KEYS.contains(&flag.as_str()) => insert(&mut self.options, flag, &value)?,
                _ => {
                    return Err(format!(
                        "unknown key {key:?}; the keys are {}, and settings go in a [set] table",
                        KEYS.join(", ")
                    ));
                }
            }
        }
        Ok(())
    }

    /// TOML reads an unquoted `a.b = 1` as a table in a table: join the names up again.
    fn add_settings(&mut self, prefix: &str, table: Table) -> Result<(), String> {
        table.into_iter().try_for_each(|(key, value)| match value {
            Value::Table(table) => self.add_settings(&format!("{prefix}{key}."), table),
            _ => insert(&mut self.settings, format!("{prefix}{key}"), &value),
        })
    }
}

fn insert(map: &mut BTreeMap<String, String>, key: String, value: &Value) -> Result<(), String> {
    if map.contains_key(&key) {
        return Err(format!("{key:?} is given twice; remove one"));
    }
    let text = as_text(value).ok_or(format!("{key:?} must be a string, number or boolean"))?;
    map.insert(key, text);
    Ok(())
}

fn as_text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(number) => Some(number.to_string()),
        Value::Float(number) => Some(number.to_string()),
        Value::Boolean(switch) => Some(switch.to_string()),
        Value::Array(items) => {
            Some(items.iter().map(as_text).collect::<Option<Vec<_>>>()?.join(","))
        }
        Value::Datetime(_) | Value::Table(_) => None,
    }
}
