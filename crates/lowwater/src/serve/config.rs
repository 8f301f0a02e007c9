//! What `serve` was asked for: each option from its flag, else its variable, else the file.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;

use lowwater_broker::Settings;
use lowwater_command::{Result, failure, path};
use lowwater_net::Tls;
use tracing::level_filters::LevelFilter;

use super::address::{Address, Advertised};
use super::file::ConfigFile;
use super::logging::LogFormat;
use super::{archive, node, origin, token};
use crate::setting::{Assignment, parse_assignment};

const DEFAULT_DATA_DIR: &str = "lowwater-data";
const DEFAULT_HTTP_PORT: u16 = 8082;
const DEFAULT_KAFKA_PORT: u16 = 9092;

const AFTER_HELP: &str = "\
Each option also has a variable (--data-dir is LOWWATER_DATA_DIR) and a key in the file (data-dir).
A flag wins over a variable, and a variable over the file.

Examples:
  lowwater serve
  lowwater serve --data-dir /var/lib/lowwater --http :9000
  lowwater serve --set num.partitions=3 --set segment.bytes=64MiB
  lowwater serve --http 0.0.0.0:8082 --admin-token-file token --tls-cert cert.pem --tls-key key.pem
  lowwater serve --archive s3://backups/shop --archive-window 7d
  lowwater serve --node-id 1 --peer-listen 10.0.0.1:7082 --peers 1=10.0.0.1:7082,2=10.0.0.2:7082,3=10.0.0.3:7082
  lowwater serve --config lowwater.toml";

#[derive(clap::Args, Default)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// Where the log is kept; made if it is missing [default: ./lowwater-data]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Where to listen for HTTP; :PORT is loopback, and port 0 is any free one [default: localhost:8082]
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// Where to listen for Kafka clients [default: localhost:9092]
    #[arg(long, value_name = "ADDR|off")]
    kafka: Option<String>,
    /// A name by which clients reach this broker; may be repeated. Kafka clients are told the first [default: the address that each connected to]
    #[arg(long, value_name = "HOST[:PORT]")]
    advertise: Vec<String>,
    /// Make clients sign in; this is the secret of the user `admin`. Other users of the machine can see a flag, so prefer the variable or a file
    // Or a token that starts with a hyphen would be quoted in a usage error.
    #[arg(long, value_name = "TOKEN", allow_hyphen_values = true)]
    admin_token: Option<String>,
    /// A file that contains the admin token
    #[arg(long, value_name = "FILE")]
    admin_token_file: Option<String>,
    /// Speak TLS on both listeners, with this PEM chain; it is read again when it changes
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<String>,
    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<String>,
    /// Let web pages from this origin call the broker; may be repeated
    #[arg(long, value_name = "ORIGIN")]
    cors_origin: Vec<String>,
    /// Allow an address other than loopback with no admin token
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    allow_anonymous: Option<String>,
    /// Let anyone in, although this data has needed sign-in; it lasts until an admin token is given again
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true")]
    disable_sign_in: Option<String>,
    #[command(flatten)]
    archive: archive::Flags,
    #[command(flatten)]
    node: node::Flags,
    /// off, error, warn, info, debug or trace [default: info]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<String>,
    /// How the log is written [default: text]
    #[arg(long, value_name = "text|json")]
    log_format: Option<String>,
    /// A TOML file of these options, with settings in its [set] table
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A broker setting, or a topic setting as the default for all topics, which is stored; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_assignment)]
    set: Vec<Assignment>,
    /// Put a stored default for topics back to the built-in one; may be repeated
    #[arg(long, value_name = "NAME")]
    reset: Vec<String>,
}

pub struct Config {
    pub data_dir: PathBuf,
    pub http: Address,
    pub kafka: Option<Address>,
    pub advertise: Vec<Advertised>,
    pub allow_anonymous: bool,
    /// The token itself is in `settings`, as hashes.
    pub admin_token_bytes: Option<usize>,
    pub tls: Option<Tls>,
    pub cors_origins: Vec<String>,
    pub archive: Option<archive::Config>,
    /// `None` outside a cluster.
    pub node: Option<node::Config>,
    pub log_level: LevelFilter,
    pub log_format: LogFormat,
    pub settings: Settings,
}

impl Config {
    pub fn load(args: Args, environment: impl Fn(&str) -> Option<OsString>) -> Result<Self> {
        // Compose files and unit files often set a variable to nothing to mean that it is unset.
        let variable = |name: &str| environment(name).filter(|value| !value.is_empty());
        let path = args.config.or_else(|| variable("LOWWATER_CONFIG").map(PathBuf::from));
        let path = path.map(path::expand).transpose().map_err(|why| failure!("config: {why}"))?;
        let file = path.map(|path| ConfigFile::read(&path)).transpose()?.unwrap_or_default();
        let sources = Sources { variable: &variable, file };

        let data_dir = (args.data_dir)
            .or_else(|| variable("LOWWATER_DATA_DIR").map(PathBuf::from))
            .or_else(|| sources.file.options.get("data-dir").map(PathBuf::from))
            .unwrap_or_else(|| DEFAULT_DATA_DIR.into());
        let data_dir = path::expand(data_dir).map_err(|why| failure!("data-dir: {why}"))?;
        if data_dir.as_os_str().is_empty() {
            return Err(failure!("data-dir is empty; name a directory"));
        }
        let http = sources.option("http", args.http, str::parse)?;
        let kafka = sources.option("kafka", args.kafka, parse_address_or_off)?;
        let anonymous = sources.option("allow-anonymous", args.allow_anonymous, parse_switch)?;
        let log_level = sources.option("log-level", args.log_level, parse_level)?;
        let advertised = (!args.advertise.is_empty()).then(|| args.advertise.join(","));
        let log_format = sources.option("log-format", args.log_format, str::parse)?;
        let origins = (!args.cors_origin.is_empty()).then(|| args.cors_origin.join(","));
        let origins =
            sources.option("cors-origin", origins, origin::parse_list)?.unwrap_or_default();
        let admin_token = sources.secret("admin-token", args.admin_token, args.admin_token_file)?;
        lowwater_http::Options::check_cors_origins(&origins, admin_token.is_some())
            .map_err(|fault| failure!("--cors-origin: {fault}"))?;
        let mut settings = sources.settings(args.set, args.reset)?;
        let is_open = sources.option("disable-sign-in", args.disable_sign_in, parse_switch)?;
        match (&admin_token, is_open.unwrap_or(false)) {
            (Some(token), false) => settings.set_admin_token(token),
            (None, true) => settings.disable_sign_in(),
            (None, false) => {}
            (Some(_), true) => {
                return Err(failure!(
                    "an admin token turns sign-in on, and --disable-sign-in turns it off; give only one"
                ));
            }
        }
        let archive = archive::Config::load(args.archive, &sources)?;
        settings.archive_cap_bytes = archive.as_ref().map(|it| it.options.cap_bytes);
        let tls = sources.tls(args.tls_cert, args.tls_key)?;
        let node = node::Config::load(args.node, &sources, tls.as_ref())?;
        if node.is_some() && archive.is_some() {
            return Err(failure!(
                "--archive cannot be used in a cluster: a node's journal may contain entries that \
                 the cluster never agreed on, and lack records that other nodes have; leave it out"
            ));
        }
        Ok(Self {
            archive,
            node,
            data_dir,
            http: http.unwrap_or(Address::loopback(DEFAULT_HTTP_PORT)),
            kafka: kafka.unwrap_or(Some(Address::loopback(DEFAULT_KAFKA_PORT))),
            advertise: sources.option("advertise", advertised, parse_hosts)?.unwrap_or_default(),
            allow_anonymous: anonymous.unwrap_or(false),
            log_level: log_level.unwrap_or(LevelFilter::INFO),
            log_format: log_format.unwrap_or_default(),
            admin_token_bytes: admin_token.as_ref().map(String::len),
            tls,
            cors_origins: origins,
            settings,
        })
    }
}

/// Where to look when there is no flag. An error names the source that the value came from.
pub struct Sources<'a> {
    variable: &'a dyn Fn(&str) -> Option<OsString>,
    file: ConfigFile,
}

impl Sources<'_> {
    fn text(&self, variable: &str) -> Option<String> {
        (self.variable)(variable).map(|value| value.to_string_lossy().into_owned())
    }

    /// What each source says of an option, and the source's name, strongest first.
    fn candidates(&self, name: &str, flag: Option<String>) -> [(Option<String>, String); 3] {
        let variable = format!("LOWWATER_{}", name.to_uppercase().replace('-', "_"));
        [
            (flag, format!("--{name}")),
            (self.text(&variable), variable),
            (self.file.options.get(name).cloned(), format!("{name} in {:?}", self.file.path)),
        ]
    }

    pub fn option<T>(
        &self,
        name: &str,
        flag: Option<String>,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>> {
        let mut candidates = self.candidates(name, flag).into_iter();
        let first = candidates.find_map(|(text, source)| Some((text?, source)));
        first
            .map(|(text, source)| parse(&text).map_err(|why| failure!("{source}: {why}")))
            .transpose()
    }

    /// A secret and its file are one option: the strongest source that gives either one wins.
    pub fn secret(
        &self,
        name: &str,
        token: Option<String>,
        file: Option<String>,
    ) -> Result<Option<String>> {
        let tokens = self.candidates(name, token);
        for pair in tokens.into_iter().zip(self.candidates(&format!("{name}-file"), file)) {
            let (token, source) = match pair {
                ((None, _), (None, _)) => continue,
                ((Some(text), source), (None, _)) => (token::parse(&text), source),
                ((None, _), (Some(path), source)) => (token::read(&path), source),
                ((_, one), (_, other)) => return Err(failure!("give {one} or {other}, not both")),
            };
            return token.map(Some).map_err(|why| failure!("{source}: {why}"));
        }
        Ok(None)
    }

    fn tls(&self, cert: Option<String>, key: Option<String>) -> Result<Option<Tls>> {
        let path = |name, flag| self.option(name, flag, |text| path::expand(text));
        match (path("tls-cert", cert)?, path("tls-key", key)?) {
            (None, None) => Ok(None),
            (Some(cert), Some(key)) => Tls::load(&cert, &key)
                .map(Some)
                .map_err(|error| failure!("cannot set up TLS: {error}")),
            _ => {
                Err(failure!("TLS needs a certificate and its key; give --tls-cert and --tls-key"))
            }
        }
    }

    /// Settings are merged name by name.
    fn settings(&self, flags: Vec<Assignment>, reset: Vec<String>) -> Result<Settings> {
        const VARIABLE: &str = "LOWWATER_SET";
        let listed = parse_assignments(&self.text(VARIABLE).unwrap_or_default())
            .map_err(|why| failure!("{VARIABLE}: {why}"))?;
        let file = format!("[set] in {:?}", self.file.path);
        let in_file = Vec::from_iter(self.file.settings.clone());
        let mut merged = BTreeMap::new();
        for (source, assignments) in [(&*file, in_file), (VARIABLE, listed), ("--set", flags)] {
            merged.extend(assignments.into_iter().map(|(name, value)| (name, (value, source))));
        }
        let mut settings = Settings::default();
        let reset = (!reset.is_empty()).then(|| reset.join(","));
        let names = |text: &str| Ok(Vec::from_iter(text.split(',').map(|it| it.trim().to_owned())));
        for name in self.option("reset", reset, names)?.unwrap_or_default() {
            settings.reset(&name).map_err(|error| failure!("--reset: {error}"))?;
            if let Some((_, source)) = merged.get(&name) {
                return Err(failure!("{name} is in both --reset and {source}; remove one"));
            }
        }
        for (name, (value, source)) in merged {
            settings.set(&name, &value).map_err(|error| failure!("{source}: {error}"))?;
        }
        Ok(settings)
    }
}

/// Assignments parted by white space or commas. A comma that no `NAME=` follows is in a value.
fn parse_assignments(text: &str) -> Result<Vec<Assignment>, String> {
    let mut assignments: Vec<Assignment> = Vec::new();
    for word in text.split_whitespace() {
        for (index, piece) in word.split(',').filter(|piece| !piece.is_empty()).enumerate() {
            match assignments.last_mut() {
                Some((_, value)) if index > 0 && !piece.contains('=') => value.extend([",", piece]),
                _ => assignments.push(parse_assignment(piece)?),
            }
        }
    }
    Ok(assignments)
}

fn parse_hosts(text: &str) -> Result<Vec<Advertised>, String> {
    text.split(',').map(|host| host.trim().parse()).collect()
}

fn parse_address_or_off(text: &str) -> Result<Option<Address>, String> {
    if text == "off" { Ok(None) } else { text.parse().map(Some).map_err(|why| why + ", or off") }
}

pub(super) fn parse_switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err(format!("{text:?} is neither true nor false")),
    }
}

fn parse_level(text: &str) -> Result<LevelFilter, String> {
    text.parse().map_err(|_| format!("{text:?} is not off, error, warn, info, debug or trace"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_nothing_given_the_broker_is_private() {
        let config = Config::load(Args::default(), |_| Some(OsString::new())).unwrap();
        assert_eq!(config.http.to_string(), "localhost:8082");
        assert_eq!(config.kafka.unwrap().to_string(), "localhost:9092");
        assert_eq!(config.data_dir, PathBuf::from("lowwater-data"));
        assert!(!config.allow_anonymous);
    }

    #[test]
    fn a_list_of_settings_keeps_the_commas_in_its_values() {
        let parsed = parse_assignments("a=1,b=compact,delete, c=x\nd=").unwrap();
        let parsed: Vec<_> = parsed.iter().map(|(name, value)| (&**name, &**value)).collect();
        assert_eq!(parsed, [("a", "1"), ("b", "compact,delete"), ("c", "x"), ("d", "")]);
        assert!(parse_assignments("a=1 b").is_err());
    }
}
