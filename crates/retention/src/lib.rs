//! Topic settings: their names, defaults and units. This crate does no I/O and reads no clock.

mod config;
mod error;
mod patterns;
mod settings;
pub mod units;
mod value;

pub use config::{Cleanup, Consumers, Durability, MaxAction, Overrides, TopicConfig};
pub use error::SettingError;
pub use patterns::Patterns;
pub use settings::{Kind, Setting, canonical, check_name, setting, setting_names, settings};
