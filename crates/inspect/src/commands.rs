//! A journal entry's contents as JSON, whether it is one node's or part of a Raft log.

use lowwater_journal::Entry;
use lowwater_record::Timestamp;
use lowwater_state::Command;

use serde_json::{Value, json};

use crate::logged::Logged;
use crate::packed;

/// Each command with its time, or else one value that says what the entry is.
pub(crate) fn of(entry: &Entry) -> Result<Vec<(Option<Timestamp>, Value)>, String> {
    let timed = |at, command: &Command| Ok((Some(at), to_json(command)?));
    let other = match Logged::read(entry)? {
        Logged::Batch { tag, commands, .. } if commands.is_empty() => {
            json!({ "Empty": { "epoch": tag.epoch } })
        }
        Logged::Batch { commands, .. } => {
            return commands.iter().map(|(stamp, it)| timed(stamp.at(), it)).collect();
        }
        Logged::Blank => json!("Blank"),
        Logged::Members(members) => json!({ "Members": packed::to_json(&members)? }),
        Logged::Cut => json!("Cut"),
        Logged::Note(note) => json!({ "Note": packed::to_json(&note)? }),
    };
    Ok(vec![(None, other)])
}

fn to_json(command: &Command) -> Result<Value, String> {
    let named = rmp_serde::to_vec_named(command).map_err(|error| error.to_string())?;
    let mut command = packed::to_json(&named)?;
    // Dumps get pasted into tickets, and these keys let one pose as the broker.
    if let Some(credential) = command.pointer_mut("/SetUser/user/credential") {
        *credential = "(hidden)".into();
    }
    Ok(command)
}
