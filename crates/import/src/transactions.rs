//! The transactions that `__transaction_state` had decided to commit when Kafka stopped. Some of
//! their markers may be missing, and aborting the rest would leave half a transaction.
//!
//! ```text
//! key:   version = 0 (i16), transactional id
//! value: version (i16), producer id (i64), epoch (i16), timeout (i32), state (i8), ...
//! ```

use std::collections::{BTreeMap, BTreeSet};

use lowwater_record::{Marker, Offset, Record};

use crate::Context;
use crate::error::Result;
use crate::fields::Fields;
use crate::log::{Reader, each_record};
use crate::source::{Source, TRANSACTIONS};

const PREPARE_COMMIT: i8 = 2;

/// The producers whose open transaction commits.
pub(crate) struct Committing(BTreeSet<i64>);

impl Committing {
    /// How the transaction that a producer left open ends.
    pub fn outcome(&self, producer_id: i64) -> Marker {
        if self.0.contains(&producer_id) { Marker::Commit } else { Marker::Abort }
    }
}

/// For each transactional id, its latest record's offset, and its producer if that is committing.
type Latest = BTreeMap<String, (Offset, Option<i64>)>;

pub(crate) fn committing(
    context: Context,
    source: &Source,
    notes: &mut Vec<String>,
) -> Result<Committing> {
    let mut latest = Latest::new();
    for reader in source.consulted(TRANSACTIONS).flat_map(|it| Reader::each(context, it)) {
        reader?.visit(notes, |batch| each_record(batch, |record| take(&mut latest, record)))?;
    }
    Ok(Committing(latest.into_values().filter_map(|(_, producer_id)| producer_id).collect()))
}

fn take(latest: &mut Latest, record: Record) -> Option<()> {
    let mut key = Fields(record.key?);
    if key.i16()? != 0 {
        return Some(());
    }
    let mut committing = None;
    if let Some(mut value) = record.value.map(Fields) {
        let (_version, producer_id) = (value.i16()?, value.i64()?);
        let (_epoch, _timeout, state) = (value.i16()?, value.i32()?, value.i8()?);
        committing = (state == PREPARE_COMMIT).then_some(producer_id);
    }
    let known = latest.entry(key.string()?.into()).or_default();
    *known = (record.offset, committing).max(*known);
    Some(())
}
