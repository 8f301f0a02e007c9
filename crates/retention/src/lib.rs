//! Topic settings, and the rules that they set: the low-water mark, rolling, and the reach of
//! compaction. This crate does no I/O and reads no clock.
//!
//! This crate is internal to lowwater, and any release may change it.

mod compaction;
mod config;
mod error;
mod holds;
mod inert;
mod landmarks;
mod mark;
mod offset_set;
mod patterns;
mod roll;
mod settings;
pub mod units;
mod value;

pub use compaction::{
    Cleanings, CompactionPlan, Progress, Reach, must_roll_to_compact, plan_compaction,
};
pub use config::{Cleanup, Consumers, Durability, MaxAction, Overrides, TopicConfig, inherited};
pub use error::{Quoted, SettingError, nearest};
pub use holds::{Backlog, Hold, Holder, Holds, Missed, Reader, Stall, Standing};
pub use inert::inert_settings;
pub use landmarks::{Landmark, Landmarks};
pub use mark::{Cut, Excess, Log, Plan, Reason, Span, must_erase_below_mark, plan};
pub use offset_set::OffsetSet;
pub use patterns::Patterns;
pub use roll::SegmentLimits;
pub use settings::{
    Kind, Setting, as_stored, canonical, check_name, setting, setting_names, settings,
};
