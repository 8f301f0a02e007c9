//! What reads and polls have in common: how much to ask for, and the body that contains the records.

use std::sync::Arc;
use std::time::Duration;

use axum::response::Response;
use lowwater_broker::{Charge, Chunk, ReadOptions};

use super::format::Format;
use crate::pieces::{self, Writer};
use crate::problem::Result;
use crate::records::Renderer;
use crate::reply::Output;
use crate::request::Input;

const LONGEST_WAIT: Duration = Duration::from_secs(60 * 60);

/// A page's limits, with the default for each that is not given.
pub fn options(
    max_records: Option<Input<'_>>,
    max_bytes: Option<Input<'_>>,
    wait: Option<Input<'_>>,
) -> Result<ReadOptions> {
    let default = ReadOptions::default();
    Ok(ReadOptions {
        max_records: max_records
            .map_or(Ok(default.max_records), |it| it.count().map(|n| n as usize))?,
        max_bytes: max_bytes.map_or(Ok(default.max_bytes), |it| it.size())?,
        wait: wait.map_or(Ok(default.wait), |it| it.duration())?.min(LONGEST_WAIT),
        ..default
    })
}

/// A page's reply. `rest` writes what follows the records: members of the JSON form, or lines.
pub async fn render(
    format: Format,
    renderer: Renderer,
    chunks: Vec<Chunk>,
    charge: Charge,
    rest: impl Fn(&mut Vec<u8>) + Send + Sync + 'static,
) -> Result<Response> {
    let footprint = Renderer::footprint(&chunks, charge, 0);
    let parts = Arc::new((chunks, rest));
    let body = move |mut out: Writer| {
        let parts = parts.clone();
        async move {
            let (chunks, rest) = &*parts;
            if format == Format::Lines {
                renderer.lines(&mut out, chunks).await;
                rest(&mut out);
            } else {
                out.text("{\"records\":");
                renderer.array(&mut out, chunks).await;
                rest(&mut out);
                out.text("}\n");
            }
            out
        }
    };
    pieces::reply(format.media_type(), footprint, body).await
}
