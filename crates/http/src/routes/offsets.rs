//! The reply that says where each record of a request went.

use std::convert::Infallible;
use std::iter::from_fn;

use axum::body::Body;
use axum::response::Response;
use futures_util::stream;
use lowwater_broker::{Charge, Placed};

use crate::pieces::{PIECE_BYTES, taking_turns};
use crate::reply::{self, Output};

/// About what one entry takes.
const ENTRY_BYTES: usize = 48;
/// Up to here, the reply is in one piece.
const MAX_WHOLE_ENTRIES: usize = 4096;

/// Records that follow each other in a request and in one partition.
struct Run {
    partition: u32,
    count: u32,
    first: u64,
}

/// The reply to many small records is larger than they are, so it is written as the client reads.
/// Meanwhile the request's `charge` shrinks to what is left of the request.
pub fn offsets_reply(placed: Vec<Placed>, mut charge: Charge) -> Response {
    if placed.len() <= MAX_WHOLE_ENTRIES {
        let likely_bytes = (placed.len() + 1) * ENTRY_BYTES;
        let entries = placed.iter().map(|it| (it.partition, it.offset.0));
        let whole = pieces(entries, likely_bytes, usize::MAX).next();
        return reply::typed(reply::JSON, whole.unwrap_or_default());
    }
    let runs = placed.chunk_by(|a, b| a.partition == b.partition && a.offset + 1 == b.offset);
    let runs = Box::from_iter(runs.map(|run| Run {
        partition: run[0].partition,
        count: run.len() as u32,
        first: run[0].offset.0,
    }));
    charge.resize(size_of_val(&*runs));
    let entries = runs.into_iter().flat_map(move |Run { partition, count, first }| {
        let _paid = &charge;
        (first..).take(count as usize).map(move |offset| (partition, offset))
    });
    let pieces = pieces(entries, PIECE_BYTES + ENTRY_BYTES, PIECE_BYTES).map(Ok::<_, Infallible>);
    reply::typed(reply::JSON, Body::from_stream(taking_turns(stream::iter(pieces))))
}

fn pieces(
    entries: impl Iterator<Item = (u32, u64)>,
    capacity: usize,
    full_at: usize,
) -> impl Iterator<Item = Vec<u8>> {
    let (mut entries, mut opening, mut separator) = (Some(entries), "{\"offsets\":[", "");
    from_fn(move || {
        let left = entries.as_mut()?;
        let mut out = Vec::with_capacity(capacity);
        out.text(std::mem::take(&mut opening));
        for (partition, offset) in left {
            out.text(std::mem::replace(&mut separator, ",")).text("{\"partition\":");
            out.number(partition).text(",\"offset\":").number(offset).text("}");
            if out.len() >= full_at {
                return Some(out);
            }
        }
        entries = None;
        out.text("]}\n");
        Some(out)
    })
}
