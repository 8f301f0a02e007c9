//! What the targets in `fuzz/` need of this crate's insides.

use lowwater_broker::{NewRecord, Record};

use crate::pieces;
use crate::records::{Renderer, Values, each_record};

/// Gives `sink` each record of a JSON body, and says whether the whole body was accepted.
pub fn parse(body: &[u8], sink: &mut dyn FnMut(NewRecord<'_>)) -> bool {
    let parsed = each_record(body, |record, _topic| {
        sink(record);
        Ok(())
    });
    parsed.is_ok()
}

/// The record in each form that `values=` can ask for.
pub fn render(record: &Record<'_>, one_line: bool) -> [Vec<u8>; 3] {
    Values::CHOICES.map(|(_, values)| {
        let write = |mut out| async move {
            Renderer { values, one_line }.record(&mut out, "topic", 0, record).await;
            out
        };
        pieces::fold(write, Vec::new(), |all, piece| [all, piece].concat())
    })
}
